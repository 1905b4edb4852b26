package agentfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"

	"github.com/agentroot/agentroot/internal/strictjson"
)

var (
	newline   = []byte("\n")
	arrayHead = regexp.MustCompile(`\A\s*(\{\s*"agents"\s*:\s*)?\[`)
	wholeLine = regexp.MustCompile(`(?m)^\{.*\}[ \t]*$`)
)

// parseJSON reads an array, an object that holds one as "agents", or one object after another.
func parseJSON(text []byte) ([]Row, error) {
	head := arrayHead.Find(text)
	if head == nil {
		rows, err := parseValues(text, json.NewDecoder(bytes.NewReader(text)))
		if err != nil && wholeLine.Match(text) {
			return parseLines(text), nil
		}
		return rows, err
	}
	if err := json.Unmarshal(text, new(json.RawMessage)); err != nil {
		offset := int64(len(text))
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			offset = syntax.Offset
		}
		return nil, fmt.Errorf("line %d is not well-formed JSON: %w", 1+bytes.Count(text[:offset], newline), err)
	}
	values := json.NewDecoder(bytes.NewReader(text))
	for values.InputOffset() < int64(len(head)) {
		if _, err := values.Token(); err != nil {
			return nil, err
		}
	}
	rows, err := parseValues(text, values)
	if err == nil && len(bytes.Trim(text[values.InputOffset():], " \t\n]}")) > 0 {
		return nil, errors.New(`it has other members beside "agents": remove them`)
	}
	return rows, err
}

// parseValues reads values up to the end of the text or of their array. Package json only finds where each ends.
func parseValues(text []byte, values *json.Decoder) (rows []Row, err error) {
	line, counted, inArray := 1, 0, values.InputOffset() > 0
	for !inArray || values.More() {
		var value json.RawMessage
		if err := values.Decode(&value); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			start := len(text) - len(bytes.TrimLeft(text[values.InputOffset():], " \t\n"))
			return nil, fmt.Errorf("what starts on line %d is not well-formed JSON: %w", 1+bytes.Count(text[:start], newline), err)
		}
		start := int(values.InputOffset()) - len(value)
		line, counted = line+bytes.Count(text[counted:start], newline), start
		rows = append(rows, jsonRow(line, value))
	}
	return rows, nil
}

// parseLines reads JSON Lines of which some are broken.
func parseLines(text []byte) (rows []Row) {
	for i, line := range bytes.Split(text, newline) {
		if len(bytes.TrimSpace(line)) > 0 {
			rows = append(rows, jsonRow(i+1, line))
		}
	}
	return rows
}

func jsonRow(line int, value []byte) Row {
	var object struct {
		Entry
		KeyFile string `json:"key_file"`
	}
	err := strictjson.Decode(value, &object)
	row := Row{Entry: object.Entry, Line: line, Err: err, keyFile: object.KeyFile}
	var members map[string]json.RawMessage
	_ = strictjson.Unmarshal(value, &members) // err has any fault
	for name, member := range members {
		if string(member) != "null" {
			row.given = append(row.given, name)
		}
	}
	return row
}
