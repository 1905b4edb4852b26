package hsm_test

import (
	"encoding/base64"
	"testing"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/internal/jose"
)

// Databases hold these formats for good. The values were made with Node.js's crypto module.
func TestStoredFormats(t *testing.T) {
	master, err := hsm.ParseMasterKey("000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f")
	must(t, err)
	if got := master.Fingerprint(); got != "7c89dc6e676dafc5e9cfd0e382b09840" {
		t.Errorf("the fingerprint is %s", got)
	}
	for _, golden := range []struct{ public, sealed string }{
		{
			"MCowBQYDK2VwAyEAKAai61XFS7+ifsWRQIiWejGmKu7FFxVr3LWAy2ekkeg=",
			"ARitOZupSyFj1d1Xf+05ipLO8eCi+2zGJsclVuMZuLWiT1A5Db8UWQPc4n1F3NhfXpnZSUDNjV2FhUixw7Mt45a8E3vOqC1lPFzQL1U=",
		},
		{
			"MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAE6c1UgqjkBmQppkENmab2qHe5q72sBPsdBLyp7AKVw4sxwDD5G27Zce+htlcGYyePv4As3+EGBu3qVm1dZ7/mAg==",
			"AYxbDpELJTGg05X1xPUNktg/qcC53CcDg2HdDnOZA4mu3JFp6yqEPA7IO215BLhhwCd7/4rU/2FQ0HMHzRT5S8MFPjR+0wLenHLkKFiB8WX6Vqb9WiUBqQ6NL9VpDaYajqEsu3EyxcBgjuye5mTIE9Uwky7dtyms+H7ACr83kGPg3S3+PxBomTCUuOGEb+tPO8g+QWxK6FP9c712O9vFQ6Iu27LH5WY=",
		},
	} {
		der, err := base64.StdEncoding.DecodeString(golden.public)
		must(t, err)
		key := hsm.Key{ID: "000102030405060708090a0b0c0d0e0f"}
		key.Public, err = jose.ParseDER(der)
		must(t, err)
		key.Sealed, err = base64.StdEncoding.DecodeString(golden.sealed)
		must(t, err)
		must(t, open(t, hsm.NewSoftware(master), key)())
	}
}
