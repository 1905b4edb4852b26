package agentfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"golang.org/x/text/unicode/norm"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/api"
)

// Change is one member of an AID that a row changes. Old and New are JSON, and null where there is no value.
type Change struct {
	Member string          `json:"member"`
	Old    json.RawMessage `json:"old"`
	New    json.RawMessage `json:"new"`
}

// Correct returns what makes held, an entry from FromRecord, agree with the row. What the file does not speak of stays,
// and what it leaves empty is cleared. It refuses a row that differs in what no correction can change.
func (r Row) Correct(held Entry) (correction api.Correction, changes []Change, err error) {
	switch {
	case r.AgentID != held.AgentID:
		return correction, nil, fmt.Errorf("agent_id is registered as %s: spell it so, or choose another", held.AgentID)
	case r.PublicKey != nil && !bytes.Equal(r.PublicKey, held.PublicKey):
		return correction, nil, errors.New(`the agent has another key, which an import never changes: use "agents rotate-key", or leave the key out`)
	case r.TTL != 0 && r.TTL != held.TTL:
		return correction, nil, errors.New("the agent has another ttl, which is set for good at registration: leave it out")
	}
	if slices.Contains(r.given, "capabilities") && !slices.Equal(asSet(held.Capabilities), asSet(r.Capabilities)) {
		correction.Capabilities = new(append([]string{}, r.Capabilities...))
		changes = append(changes, change("capabilities", held.Capabilities, r.Capabilities))
	}
	text := func(member, old, next string) *string {
		if !slices.Contains(r.given, member) || old == next || (member != "operator" && sameText([]byte(old), []byte(next))) {
			return nil
		}
		changes = append(changes, change(member, old, next))
		return &next
	}
	correction.Name = text("name", held.Name, r.Name)
	correction.Description = text("description", held.Summary, r.Summary)
	correction.Operator = text("operator", held.Operator, r.Operator)
	correction.ControlType = text("control_type", held.Control(), r.Control())

	old, next := membersOf(held.Metadata), r.metadataOver(held)
	for _, name := range asSet(slices.AppendSeq(slices.Collect(maps.Keys(old)), maps.Keys(next))) {
		if !sameText(old[name], next[name]) {
			changes = append(changes, Change{Member: inMetadata + name, Old: old[name], New: next[name]})
			correction.Metadata, err = strictjson.Canonical(next)
		}
	}
	return correction, changes, err
}

// metadataOver returns the members that held is to have. Metadata as a whole replaces its own; a column sets one member.
func (r Row) metadataOver(held Entry) map[string]json.RawMessage {
	own := membersOf(r.Metadata)
	if slices.Contains(r.given, "metadata") {
		return own
	}
	members := membersOf(held.Metadata)
	for name := range r.members {
		delete(members, name)
	}
	maps.Copy(members, own)
	return members
}

func change[T string | []string](member string, old, next T) Change {
	asJSON := func(value T) json.RawMessage {
		if len(value) == 0 {
			return nil
		}
		text, _ := strictjson.Marshal(value) // cannot fail for text
		return text
	}
	return Change{Member: member, Old: asJSON(old), New: asJSON(next)}
}

// sameText takes é in one character or in two for the same, as a reader does: no tokens should end for that.
// An operator is not such text, since credentials are matched against it byte for byte.
func sameText(a, b []byte) bool { return bytes.Equal(norm.NFC.Bytes(a), norm.NFC.Bytes(b)) }

func asSet(words []string) []string { return slices.Compact(slices.Sorted(slices.Values(words))) }
