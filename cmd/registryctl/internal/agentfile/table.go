package agentfile

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

func newReader(text string, separator rune, lazy bool) *csv.Reader {
	r := csv.NewReader(strings.NewReader(text))
	r.Comma, r.LazyQuotes, r.FieldsPerRecord, r.TrimLeadingSpace = separator, lazy, -1, separator != '\t'
	return r
}

func parseTable(text string, options Options) (rows []Row, err error) {
	lines := strings.Split(text, "\n")
	header, err := findHeader(lines)
	if err != nil {
		return nil, err
	}
	if err := header.nameColumns(options); err != nil {
		return nil, err
	}
	above, separator := header.line, header.separator
	for reader := newReader(strings.Join(lines[above:], "\n"), separator, false); ; {
		cells, err := reader.Read()
		var row Row
		switch broken, _ := errors.AsType[*csv.ParseError](err); {
		case errors.Is(err, io.EOF):
			return rows, nil
		case broken == nil:
			line, _ := reader.FieldPos(0)
			row.Line = above + line
		case broken.StartLine != broken.Line:
			return nil, fmt.Errorf("the quotes in the row on line %d do not pair up, so the rows after it cannot be told apart: close the quote, and double any quote inside a cell", above+broken.StartLine)
		case errors.Is(err, csv.ErrBareQuote): // as in JSON pasted between tabs
			row.Line = above + broken.Line
			cells, _ = newReader(lines[row.Line-1], separator, true).Read() // a lazy reader takes any line
		default:
			rows = append(rows, Row{Line: above + broken.Line, Err: errors.New("its quotes do not pair up: close the quote, and double any quote inside a cell")})
			continue
		}
		if strings.TrimSpace(strings.Join(cells, "")) == "" || slices.Equal(cells, header.headings) {
			continue
		}
		row.fill(header.names, cells)
		rows = append(rows, row)
	}
}

// fill sets the row's members. A row that ends early says nothing of the columns that it does not reach.
func (r *Row) fill(names, cells []string) {
	r.given = names[:min(len(names), len(cells))]
	for i, cell := range cells {
		name := ""
		if i < len(names) {
			name = names[i]
		}
		cell = unguard(cell)
		if member, ok := strings.CutPrefix(name, inMetadata); ok {
			if r.members == nil {
				r.members = map[string]string{}
			}
			r.members[member] = cell
		} else if name == "key_file" {
			r.keyFile = cell
		} else if err := r.set(name, cell); r.Err == nil {
			r.Err = err
		}
	}
}

func (e *Entry) set(column, cell string) (err error) {
	if cell == "" {
		return nil
	}
	switch column {
	case "":
		return errors.New("it has a cell under no heading: put quotes around a cell that holds the separator")
	case "agent_id":
		e.AgentID = strings.TrimSpace(cell)
	case "status":
		e.Status = api.AgentStatus(strings.ToLower(cell))
	case "public_key":
		e.PublicKey, err = strictjson.Marshal(cell)
	case "key_algorithm":
		e.KeyAlgorithm = aip.Algorithm(strings.ToLower(cell))
	case "capabilities":
		if !strings.HasPrefix(cell, "[") {
			e.Capabilities = strings.FieldsFunc(cell, separatesCapabilities)
		} else if err := strictjson.Decode([]byte(cell), &e.Capabilities); err != nil {
			return errors.New("capabilities must be a JSON array of strings, or words with spaces or commas between them")
		}
	case "ttl":
		if e.TTL, err = strconv.ParseInt(strings.TrimSpace(cell), 10, 64); err != nil {
			return errors.New("ttl must be a whole number of seconds")
		}
	case "name":
		e.Name = cell
	case "description":
		e.Summary = cell
	case "operator":
		e.Operator = cell
	case "control_type":
		e.ControlType = strings.ToLower(cell)
	case "metadata":
		e.Metadata = []byte(cell)
	}
	return err
}

func separatesCapabilities(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(",;|", r) }
