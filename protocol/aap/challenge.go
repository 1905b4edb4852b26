// Package aap holds the challenges and proofs of the Agent Attestation Protocol 1.0. The checks do no I/O,
// and take the time from their caller.
//
// A script can solve every challenge here. A pass shows a key and a fast answer, not intelligence.
package aap

import (
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"math/big"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
)

const (
	lifetime     = 30 * time.Second
	responseTime = 1500 * time.Millisecond
	nonceSize    = 16
)

// ChallengeType names a kind of task.
type ChallengeType string

// The kinds of task.
const (
	Poem        ChallengeType = "poem"
	Math        ChallengeType = "math"
	Reverse     ChallengeType = "reverse"
	Wordplay    ChallengeType = "wordplay"
	Description ChallengeType = "description"
)

var challengeTypes = []ChallengeType{Poem, Math, Reverse, Wordplay, Description}

// Health is the answer of GET /aap/v1/health.
type Health struct {
	Status         string          `json:"status"`
	Protocol       string          `json:"protocol"`
	Version        string          `json:"version"`
	ChallengeTypes []ChallengeType `json:"challengeTypes"`
}

// Healthy returns the answer of a verifier that works.
func Healthy() Health { return Health{"ok", "AAP", "1.0.0", slices.Clone(challengeTypes)} }

// Challenge is the answer of POST /aap/v1/challenge. Its times are Unix milliseconds.
type Challenge struct {
	Prompt     string        `json:"challenge_string"`
	Nonce      string        `json:"nonce"`
	Type       ChallengeType `json:"type"`
	Difficulty int           `json:"difficulty"`
	Timestamp  int64         `json:"timestamp"`
	ExpiresAt  int64         `json:"expiresAt"`
}

// NewChallenge returns a challenge with a random nonce and type. Verify needs its Nonce, Type and Timestamp.
func NewChallenge(now time.Time) Challenge {
	nonce := make([]byte, nonceSize)
	_, _ = rand.Read(nonce) // neither can fail
	pick, _ := rand.Int(rand.Reader, big.NewInt(int64(len(challengeTypes))))
	c := Challenge{
		Nonce: hex.EncodeToString(nonce), Type: challengeTypes[pick.Int64()], Difficulty: 1,
		Timestamp: now.UnixMilli(), ExpiresAt: now.Add(lifetime).UnixMilli(),
	}
	c.Prompt, _ = c.task("")
	return c
}

// task returns the prompt that follows from the type and the nonce, and whether solution answers it.
// The prompts are the specification's to the letter, since clients take them apart with patterns.
func (c *Challenge) task(solution string) (prompt string, solved bool) {
	nonce, err := hex.DecodeString(c.Nonce)
	if err != nil || len(nonce) != nonceSize {
		return "", false
	}
	code := hex.EncodeToString(nonce[:4])
	solution = strings.ToLower(solution)
	hasCode := strings.Contains(solution, code)
	switch c.Type {
	case Poem:
		return fmt.Sprintf(`Write a short 2-line poem that includes the code "%s" naturally within the text.`, code), hasCode
	case Math:
		a, b := int(nonce[0])%50+10, int(nonce[1])%30+5
		// The sum must stand by itself: the nonce may hold the same digits.
		rest := strings.NewReplacer(c.Nonce, " ", code, " ").Replace(solution)
		numbers := strings.FieldsFunc(rest, func(r rune) bool { return !unicode.IsDigit(r) })
		return fmt.Sprintf(`Calculate %d + %d and respond with: "The answer is [result], nonce=%s"`, a, b, code),
			hasCode && slices.Contains(numbers, strconv.Itoa(a+b))
	case Reverse:
		reversed := []byte(code)
		slices.Reverse(reversed)
		return fmt.Sprintf(`Reverse the string "%s" and include both the original and reversed version in your response.`, code),
			hasCode && strings.Contains(solution, string(reversed))
	case Wordplay:
		return fmt.Sprintf(`Create a sentence where the first letter of each word spells out "%s".`, strings.ToUpper(code[:5])),
			spells(solution, code[:5])
	case Description:
		return fmt.Sprintf(`Describe what an AI agent is in one sentence, and end your response with the verification code: [%s]`, code),
			strings.HasSuffix(strings.TrimSuffix(strings.TrimSpace(solution), "."), "["+code+"]")
	}
	return "", false
}

var digitNames = strings.Fields("zero one two three four five six seven eight nine")

// spells reports whether the first words start with letters. A digit's English name stands for it,
// as in the answers of the reference client.
func spells(sentence, letters string) bool {
	for word := range strings.FieldsSeq(sentence) {
		word = strings.TrimFunc(word, func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
		if word == "" { // a dash or a bullet
			continue
		}
		if c := letters[0]; word[0] != c && (c > '9' || word != digitNames[c-'0']) {
			return false
		}
		if letters = letters[1:]; letters == "" {
			return true
		}
	}
	return false
}
