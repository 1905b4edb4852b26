package api

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
)

// Event is one entry of the journal. Its sequence number is its index in the transparency log.
type Event struct {
	Seq     int64     `json:"seq"`
	Time    time.Time `json:"time"`
	Type    string    `json:"type"`
	Subject string    `json:"subject"`
	AIDHash string    `json:"aid_sha256,omitzero"` // hex
	Details
	// Person is who held the actor, if that was a login. It is looked up, and is not in the log: the event that made the login is.
	Person *Person `json:"person,omitzero"`
	// Changes are a correction's. They are as private as Details, whose Salt ends in their Digest.
	Changes *Changes `json:"changes,omitzero"`
}

// Changes are the members of an AID that a correction changed.
type Changes []Change

// Change holds a member's value before and after. An absent one is null.
type Change struct {
	Member string          `json:"member"`
	Old    json.RawMessage `json:"old"`
	New    json.RawMessage `json:"new"`
}

// Digest returns the hex SHA-256 of the changes' RFC 8785 form, or nothing for nil.
func (c *Changes) Digest() string {
	if c == nil {
		return ""
	}
	canonical, _ := strictjson.Canonical(c) // if they are not JSON, the digest is none that the log has
	sum := sha256.Sum256(canonical)
	return hex.EncodeToString(sum[:])
}

// Details are the private part of an event. The log holds only their hash.
type Details struct {
	Actor   string `json:"actor"` // a credential's id, agent:ID, user:REF, local or registry
	Address string `json:"address"`
	Reason  string `json:"reason"`
	Salt    string `json:"salt"` // hex
}

// Leaf is the public part of an event. Its RFC 8785 form is a leaf of the transparency log.
type Leaf struct {
	AIDHash     string `json:"aid_sha256,omitzero"`
	DetailsHash string `json:"details_sha256"`
	Seq         int64  `json:"seq"`
	Subject     string `json:"subject"`
	Time        string `json:"time"`
	Type        string `json:"type"`
}

// Leaf returns the event's leaf. The log is append-only, so this format is final.
func (e Event) Leaf() ([]byte, error) {
	if digest := e.Changes.Digest(); !strings.HasSuffix(e.Salt, digest) {
		e.Salt += digest // the changes were edited, so the leaf must differ from the one in the log
	}
	// Both types declare their members in canonical order, so marshalling them gives RFC 8785.
	details, err := strictjson.Marshal(e.Details)
	if err != nil {
		return nil, err
	}
	sum := sha256.Sum256(details)
	return strictjson.Marshal(Leaf{e.AIDHash, hex.EncodeToString(sum[:]), e.Seq, e.Subject,
		e.Time.UTC().Format("2006-01-02T15:04:05.000000Z"), e.Type})
}

// EventFilter holds the query parameters of GET /v1/audit. All that are set must match.
type EventFilter struct {
	Agent  string    // agent
	Actor  string    // actor
	Person string    // person: a subject, or a verified e-mail address
	Type   string    // type
	Except string    // except: a type to leave out
	From   int64     // from: the lowest Seq
	Since  time.Time // since
	Until  time.Time // until
	Oldest bool      // order=asc; the default is the newest first
}

// EventList is the answer of GET /v1/audit.
type EventList struct {
	Events     []Event `json:"events"`
	NextCursor string  `json:"next_cursor"`
}

// InclusionProof is the answer of GET /v1/agents/{id}/proof.
type InclusionProof struct {
	Index      int64    `json:"index"`
	Leaf       []byte   `json:"leaf"`
	Hashes     [][]byte `json:"hashes"`
	Checkpoint string   `json:"checkpoint"`
}

// LogKeys is the answer of GET /v1/log/keys. The keys are note verifier keys.
type LogKeys struct {
	Active string `json:"active"`
	Next   string `json:"next,omitzero"` // the spare, if one was prepared
	// Handovers are the signed notes in which each key named the one after it, oldest first.
	Handovers []string `json:"handovers"`
}

// Witnessed asks for the newest checkpoint that Quorum of these witnesses have cosigned. If there is none,
// the answer has the latest checkpoint, so whoever asks must check it.
type Witnessed struct {
	Witnesses []string // each is a name and a key ID, joined by a plus sign; with none, any witness counts
	Quorum    int      // zero asks for nothing
}

// Query returns w as the parameters of a URL.
func (w Witnessed) Query() url.Values {
	if w.Quorum == 0 {
		return url.Values{}
	}
	return url.Values{"witness": w.Witnesses, "quorum": {strconv.Itoa(w.Quorum)}}
}
