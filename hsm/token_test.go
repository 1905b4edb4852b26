//go:build cgo

package hsm_test

import (
	"encoding/hex"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/pkcs11"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/internal/cryptoki"
	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/test/hsmtest"
)

func openToken(t *testing.T, cfg hsm.TokenConfig) *hsm.Token {
	t.Helper()
	token, err := hsm.OpenToken(cfg)
	must(t, err)
	t.Cleanup(func() { must(t, token.Close()) })
	return token
}

func TestToken(t *testing.T) {
	t.Parallel()
	testKeystore(t, openToken(t, hsmtest.Token(t)))
}

func TestKeysCannotLeaveTheToken(t *testing.T) {
	t.Parallel()
	cfg := hsmtest.Token(t)
	token := openToken(t, cfg)
	for _, a := range algorithms {
		key := generate(t, token, a)
		id, _ := hex.DecodeString(key.ID)
		hsmtest.Do(t, cfg, func(c *cryptoki.Conn) error {
			found, err := c.Find(
				pkcs11.NewAttribute(pkcs11.CKA_CLASS, pkcs11.CKO_PRIVATE_KEY),
				pkcs11.NewAttribute(pkcs11.CKA_ID, id),
				pkcs11.NewAttribute(pkcs11.CKA_LABEL, "agentroot-"+key.ID),
				pkcs11.NewAttribute(pkcs11.CKA_LOCAL, true),
				pkcs11.NewAttribute(pkcs11.CKA_PRIVATE, true),
				pkcs11.NewAttribute(pkcs11.CKA_ALWAYS_SENSITIVE, true),
				pkcs11.NewAttribute(pkcs11.CKA_NEVER_EXTRACTABLE, true))
			if len(found) != 1 || len(key.Sealed) > 0 {
				t.Errorf("%s: %d keys are protected", a, len(found))
			}
			return err
		})
	}
}

func TestDestroy(t *testing.T) {
	t.Parallel()
	cfg := hsmtest.Token(t)
	token := openToken(t, cfg)
	for _, a := range algorithms {
		kept, key := generate(t, token, a), generate(t, token, a)
		sign := open(t, token, key)
		_, err := token.Generate(t.Context(), key.ID, a)
		expectError(t, err, nil, "already has a key")
		must(t, sign())

		for range 2 {
			must(t, token.Destroy(t.Context(), key.ID))
		}
		expectError(t, sign(), hsm.ErrKeyMissing)
		if ids := hsmtest.KeyIDs(t, cfg); !slices.Equal(ids, []string{kept.ID}) {
			t.Errorf("the token holds %s, want %s", ids, kept.ID)
		}
		must(t, token.Destroy(t.Context(), kept.ID))
	}
	hsmtest.Do(t, cfg, func(c *cryptoki.Conn) error {
		left, err := c.Find()
		if len(left) > 0 {
			t.Errorf("%d objects are left", len(left))
		}
		return err
	})
}

func TestClosingOneTokenLeavesTheOther(t *testing.T) {
	t.Parallel()
	cfg := hsmtest.Token(t)
	first := openToken(t, cfg)
	link := filepath.Join(t.TempDir(), "another-name.so")
	must(t, os.Symlink(cfg.Module, link))
	cfg.Module = link
	second := openToken(t, cfg)
	key := generate(t, first, jose.P256)
	closed, kept := open(t, first, key), open(t, second, key)
	for range 2 {
		must(t, first.Close())
		must(t, kept())
	}
	expectError(t, closed(), hsm.ErrUnavailable, "closed")
}

func TestKeysOfAnotherProcess(t *testing.T) {
	if spec := os.Getenv("HSM_TEST_CHILD"); spec != "" {
		f := strings.Split(spec, "\n")
		token := openToken(t, hsm.TokenConfig{Module: f[0], Label: f[1], PIN: f[2]})
		key, err := token.Generate(t.Context(), f[3], jose.Algorithm(f[4]))
		must(t, err)
		must(t, os.WriteFile(f[5], key.Public.DER(), 0o600))
		must(t, token.Destroy(t.Context(), f[6]))
		return
	}
	t.Parallel()
	cfg := hsmtest.Token(t)
	token := openToken(t, cfg)
	for _, a := range algorithms {
		doomed := generate(t, token, a)
		key, file := hsm.Key{ID: newID()}, filepath.Join(t.TempDir(), "public")
		child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0",
			"HSM_TEST_CHILD="+strings.Join([]string{cfg.Module, cfg.Label, cfg.PIN, key.ID, string(a), file, doomed.ID}, "\n"))
		if out, err := child.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		der, err := os.ReadFile(file)
		must(t, err)
		key.Public, err = jose.ParseDER(der)
		must(t, err)
		must(t, open(t, token, key)())
		_, err = token.Open(t.Context(), doomed)
		expectError(t, err, hsm.ErrKeyMissing)
	}
}

func TestBadConfiguration(t *testing.T) {
	cfg := hsmtest.Token(t)
	refused := func(module, label, pin string, parts ...string) {
		t.Helper()
		_, err := hsm.OpenToken(hsm.TokenConfig{Module: module, Label: label, PIN: pin})
		expectError(t, err, nil, parts...)
		if strings.Contains(err.Error(), cfg.PIN) {
			t.Errorf("the PIN is in %q", err)
		}
	}
	refused("", cfg.Label, cfg.PIN, "--pkcs11-module")
	refused(cfg.Module, "", cfg.PIN, "--pkcs11-token")
	refused(cfg.Module, cfg.Label, "", "--pkcs11-pin-file")
	refused(filepath.Join(t.TempDir(), "absent.so"), cfg.Label, cfg.PIN, "absent.so", "--pkcs11-module")
	refused(os.Getenv("SOFTHSM2_CONF"), cfg.Label, cfg.PIN, "cannot be loaded")
	refused(cfg.Module, "other", cfg.PIN, `"other"`, cfg.Label)
	must(t, exec.Command("softhsm2-util", "--init-token", "--free", "--label", cfg.Label, "--pin", "1234", "--so-pin", "1234").Run())
	refused(cfg.Module, cfg.Label, cfg.PIN, "2 tokens have this label")
}

// Not parallel: SoftHSM reads its configuration when the process's first token is opened.
func TestTokenWithoutEdDSA(t *testing.T) {
	cfg := hsmtest.Token(t)
	conf, err := os.ReadFile(os.Getenv("SOFTHSM2_CONF"))
	must(t, err)
	file := filepath.Join(t.TempDir(), "softhsm2.conf")
	must(t, os.WriteFile(file, append(conf, "slots.mechanisms = CKM_EC_KEY_PAIR_GEN,CKM_ECDSA\n"...), 0o600))
	t.Setenv("SOFTHSM2_CONF", file)
	token := openToken(t, cfg)
	_, err = token.Generate(t.Context(), newID(), jose.Ed25519)
	expectError(t, err, hsm.ErrUnsupported, "ecdsa-p256")
	must(t, open(t, token, generate(t, token, jose.P256))())
}
