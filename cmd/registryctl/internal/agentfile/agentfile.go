// Package agentfile reads and writes files of many agents: CSV, JSON and JSON Lines.
package agentfile

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/agentroot/agentroot/cmd/registryctl/internal/codepage"
	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

// Entry is one agent in a file: a registration, and what an export adds to it.
type Entry struct {
	api.Registration
	// Status keeps an agent that had lost its trust from regaining it through an import.
	Status    api.AgentStatus `json:"status,omitzero"`
	ExpiresAt string          `json:"expires_at,omitzero"` // for people; an import sets its own
}

// Row is an Entry as it was read. Its AgentID is empty unless it is a valid id.
type Row struct {
	Entry
	Line int
	Key  jose.PublicKey // zero if the row has none, which only Options.Update allows
	Skip string         // why the row is left out, although nothing is wrong with it
	Err  error          // why the row is refused

	keyFile string
	given   []string          // the members that the file speaks of, even if only to leave them empty
	members map[string]string // the cells of the columns that go into metadata
}

// Options say how to read a file.
type Options struct {
	Encoding codepage.Page
	Ignore   []string // columns that are not read
	Metadata []string // columns that become members of metadata, under these names
	Update   bool     // rows may be about registered agents, and so need no key

	dir string // where the paths of key files start
}

var startsAsJSON = regexp.MustCompile(`\A\s*(\{|\[\s*[{\]])`)

// Read returns the rows of a file, whose format it tells from the content. A fault in one row is that row's alone.
func Read(path string, options Options) (rows []Row, reading codepage.Reading, err error) {
	text, err := textfile.ReadLargeAs(path, func(data []byte) (text []byte, err error) {
		if startsAsJSON.Match(data) && options.Encoding == (codepage.Page{}) {
			return textfile.Decode(data) // JSON is Unicode, so nothing else is assumed
		}
		text, reading, err = options.Encoding.Decode(data)
		return text, err
	})
	if err != nil {
		return nil, reading, err
	}
	options.dir = filepath.Dir(path)
	if rows, err = parse(text, options); err != nil {
		return nil, reading, fmt.Errorf("cannot import %q: %w", path, err)
	}
	return rows, reading, nil
}

func parse(text []byte, options Options) (rows []Row, err error) {
	switch {
	case !startsAsJSON.Match(text):
		rows, err = parseTable(string(text), options)
	case len(options.Metadata) > 0:
		err = errors.New("it is JSON, which has no columns for --metadata-column: put the members in each agent's metadata")
	default:
		rows, err = parseJSON(text)
	}
	// Repeats are settled here, by the order of the file, and not by a race at the registry.
	byID, byKey := map[string]*Row{}, map[string]*Row{}
	for i := range rows {
		row := &rows[i]
		if row.Err == nil {
			row.Err = row.check(options)
		}
		if !aip.ValidAgentID(row.AgentID) {
			row.AgentID = "" // it may be a misplaced secret
		}
		if row.Err != nil {
			continue
		}
		sameID, sameKey := byID[strings.ToLower(row.AgentID)], byKey[row.Key.Thumbprint()]
		switch {
		case sameID != nil && sameID.Same(row.Entry):
			row.Skip = cmp.Or(row.Skip, fmt.Sprintf("it repeats line %d", sameID.Line))
		case sameID != nil:
			row.Err = fmt.Errorf("line %d has the same agent_id with other details: keep one", sameID.Line)
		case sameKey != nil && row.PublicKey != nil:
			row.Err = fmt.Errorf("line %d has the same public_key: give each agent its own key", sameKey.Line)
		default:
			byID[strings.ToLower(row.AgentID)], byKey[row.Key.Thumbprint()] = row, row
		}
	}
	return rows, err
}

func (r *Row) check(options Options) (err error) {
	switch {
	case r.AgentID == "":
		return errors.New("agent_id is missing")
	case !aip.ValidAgentID(r.AgentID):
		return errors.New("agent_id must be 1 to 256 letters, digits and . _ : @ -, starting with a letter or digit")
	}
	if err := r.readKey(options); err != nil {
		return err
	}
	if r.ControlType != "" && r.ControlType != aip.ControlOperator && r.ControlType != aip.ControlUserDelegated {
		return fmt.Errorf("control_type must be %s or %s", aip.ControlOperator, aip.ControlUserDelegated)
	}
	if string(r.Metadata) == "null" {
		r.Metadata = nil
	}
	if r.Metadata != nil {
		if err := strictjson.Decode(r.Metadata, &map[string]any{}); err != nil {
			return fmt.Errorf("metadata: %w", err)
		}
		if err := strictjson.ExactNumbers(r.Metadata); err != nil {
			return fmt.Errorf("metadata: %w", err)
		}
	}
	if err := r.addMembers(); err != nil {
		return err
	}
	switch r.Status {
	case "", api.AgentActive:
	case api.AgentSuspended, api.AgentRevoked, api.AgentExpired:
		r.Skip = "its status is " + string(r.Status)
	default:
		return errors.New("status must be active, suspended, revoked or expired, or be left empty")
	}
	return nil
}

// addMembers puts the cells of the metadata columns in the metadata. They stay text, so that 007 is not 7.
func (r *Row) addMembers() (err error) {
	if len(r.members) == 0 {
		return nil
	}
	metadata := membersOf(r.Metadata)
	for name, cell := range r.members {
		if cell == "" {
			continue
		}
		value, _ := strictjson.Canonical(cell) // cannot fail for text
		if other, ok := metadata[name]; ok && !bytes.Equal(other, value) {
			return fmt.Errorf("metadata has another value for %.60q than its column has: keep one", name)
		}
		metadata[name] = value
	}
	if len(metadata) > 0 {
		r.Metadata, err = strictjson.Canonical(metadata)
	}
	return err
}

// membersOf returns the members of checked metadata, each in its canonical form.
func membersOf(metadata []byte) map[string]json.RawMessage {
	members := map[string]json.RawMessage{}
	if canonical, err := strictjson.Canonicalize(metadata); err == nil { // none is no JSON
		_ = strictjson.Unmarshal(canonical, &members) // it is an object
	}
	return members
}

// Same reports whether two entries, from Read or FromRecord, register the same thing.
func (e Entry) Same(other Entry) bool { return e.essence() == other.essence() }

func (e Entry) essence() string {
	e.ControlType = e.Control()
	e.Capabilities = asSet(e.Capabilities)
	if metadata, _ := strictjson.Canonicalize(e.Metadata); len(metadata) <= len("{}") {
		e.Metadata = nil
	}
	canonical, _ := strictjson.Canonical(api.Registration{ // cannot fail for a checked entry
		AgentID: e.AgentID, PublicKey: e.PublicKey, Capabilities: e.Capabilities, Description: e.Description, TTL: e.TTL})
	return string(canonical)
}
