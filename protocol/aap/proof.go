package aap

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/decred/dcrd/dcrec/secp256k1/v4/ecdsa"

	"github.com/agentroot/agentroot/internal/strictjson"
)

// Proof is the body of POST /aap/v1/verify. Clients add members of their own, which a reader must ignore.
type Proof struct {
	Solution  string `json:"solution"`
	Signature string `json:"signature"`
	PublicKey string `json:"publicKey"`
	PublicID  string `json:"publicId"`
	Nonce     string `json:"nonce"`
	Timestamp int64  `json:"timestamp"`
	// ResponseTimeMs is the prover's own word, and decides nothing.
	ResponseTimeMs float64 `json:"responseTimeMs"`
}

// Result is the answer of POST /aap/v1/verify, with status 200 if Verified and 400 if not.
type Result struct {
	Verified      bool          `json:"verified"`
	Role          string        `json:"role,omitzero"`
	PublicID      string        `json:"publicId,omitzero"`
	ChallengeType ChallengeType `json:"challengeType,omitzero"`
	Error         string        `json:"error,omitzero"` // the first check that failed
	Checks        Checks        `json:"checks"`
	// Attestation is the registry's single-use handle for a pass, which a registration may present.
	Attestation string `json:"attestation,omitzero"`
}

// Checks reports each check on its own. Those that need the challenge are false without one.
type Checks struct {
	ChallengeExists   bool `json:"challengeExists"`
	NotExpired        bool `json:"notExpired"`
	SolutionExists    bool `json:"solutionExists"`
	SolutionValid     bool `json:"solutionValid"`
	ResponseTimeValid bool `json:"responseTimeValid"`
	SignatureValid    bool `json:"signatureValid"`
}

// Prove signs a solution to a challenge. elapsed is how long the solution took.
func (k *Key) Prove(c Challenge, solution string, now time.Time, elapsed time.Duration) (Proof, error) {
	p := Proof{
		Solution: solution, PublicKey: k.PublicPEM(), PublicID: k.PublicID(), Nonce: c.Nonce,
		Timestamp: now.UnixMilli(), ResponseTimeMs: float64(elapsed.Milliseconds()),
	}
	text, err := p.signedText()
	if err != nil {
		return Proof{}, err
	}
	digest := sha256.Sum256(text)
	p.Signature = base64.StdEncoding.EncodeToString(ecdsa.Sign(k.key, digest[:]).Serialize())
	return p, nil
}

// Verify checks a proof that arrived at now, by the clock that dated the challenge. The caller must first take
// the challenge with the proof's nonce out of its store, so that it serves once; c is nil if there was none.
func Verify(c *Challenge, p Proof, now time.Time) Result {
	errSignature := p.checkSignature()
	checks := Checks{SolutionExists: strings.TrimSpace(p.Solution) != "", SignatureValid: errSignature == nil}
	var elapsed time.Duration
	if c != nil && c.Nonce == p.Nonce {
		elapsed = now.Truncate(time.Millisecond).Sub(time.UnixMilli(c.Timestamp))
		checks.ChallengeExists = true
		checks.NotExpired = elapsed <= lifetime
		_, checks.SolutionValid = c.task(p.Solution)
		checks.ResponseTimeValid = elapsed.Abs() <= responseTime // a replica's clock may run a little behind
	}
	result := Result{Checks: checks}
	switch {
	case !checks.ChallengeExists:
		result.Error = "Challenge not found or already used: request a new one"
	case !checks.NotExpired:
		result.Error = "Challenge expired: request a new one"
	case !checks.SolutionExists:
		result.Error = "Missing solution"
	case !checks.SolutionValid:
		result.Error = "Solution does not meet challenge requirements"
	case !checks.ResponseTimeValid && elapsed < 0:
		result.Error = "Challenge is dated in the future: the verifier's clocks disagree"
	case !checks.ResponseTimeValid:
		result.Error = fmt.Sprintf("Response too slow: it took %d ms, and the limit is %d ms", elapsed.Milliseconds(), responseTime.Milliseconds())
	case !checks.SignatureValid:
		result.Error = "Invalid signature: " + errSignature.Error()
	default:
		return Result{Verified: true, Role: "AI_AGENT", PublicID: p.PublicID, ChallengeType: c.Type, Checks: checks}
	}
	return result
}

func (p Proof) checkSignature() error {
	key, err := parsePublicKey(p.PublicKey)
	if err != nil {
		return fmt.Errorf("publicKey is refused: %w", err)
	}
	if p.PublicID != publicID(p.PublicKey) {
		return errors.New("publicId must be the first 20 hex digits of the SHA-256 of publicKey, exactly as sent")
	}
	der, errBase64 := base64.StdEncoding.DecodeString(p.Signature)
	signature, err := ecdsa.ParseDERSignature(der)
	if errBase64 != nil || err != nil {
		return errors.New("signature must be an ECDSA signature in DER, in standard base64")
	}
	text, err := p.signedText()
	if digest := sha256.Sum256(text); err != nil || !signature.Verify(digest[:], key) {
		return errors.New("it is not publicKey's over JSON.stringify({nonce, solution, publicId, timestamp})")
	}
	return nil
}

// signedText is JSON.stringify({nonce, solution, publicId, timestamp}): this order, and the fewest escapes.
func (p Proof) signedText() ([]byte, error) {
	text, err := strictjson.Marshal(struct {
		Nonce     string `json:"nonce"`
		Solution  string `json:"solution"`
		PublicID  string `json:"publicId"`
		Timestamp int64  `json:"timestamp"`
	}{p.Nonce, p.Solution, p.PublicID, p.Timestamp})
	if err != nil {
		return nil, errors.New("the solution is not UTF-8 text: have the solver write UTF-8")
	}
	return text, nil
}

func publicID(publicPEM string) string {
	sum := sha256.Sum256([]byte(publicPEM))
	return hex.EncodeToString(sum[:10])
}
