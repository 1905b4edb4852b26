package aip

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
)

// A list of a million entries is a document of 100 MB. This file writes and reads
// the same bytes as List.Sign and Trust.VerifyList, and never holds them whole.

// shortList is the size up to which a document is read whole first, so that its members may be in any order.
const shortList = 1 << 20

// maxText bounds what is held as text before any signature is checked: one entry, and all that is outside the arrays.
// It has room for the removals of the longest delta.
const maxText = 128 << 20

var (
	errTooMuchText = errors.New("it has too much that is no entry")
	errOutOfOrder  = errors.New("its members are not in the order in which the registry serves them: pass it on unchanged")
)

func arrayCalled(name string) (array, bool) {
	i := slices.IndexFunc(arrays, func(a array) bool { return string(a.name) == name })
	if i < 0 {
		return array{}, false
	}
	return arrays[i], true
}

// SignTo writes the signed document of l, with entries in place of l's own. After an error, what it wrote is of no use.
func (l List) SignTo(w io.Writer, entries Snapshot, root Signer) error {
	l.Entries = Entries{}
	l.Signature = ""
	frame, err := strictjson.Canonical(l)
	if err != nil {
		return err
	}
	digest := sha256.New()
	out := bufio.NewWriterSize(io.MultiWriter(w, digest), 64<<10) // it keeps the first error, for Flush
	var written int64
	for dec := jsontext.NewDecoder(bytes.NewReader(frame)); ; {
		token, err := dec.ReadToken()
		if err != nil || dec.StackDepth() == 0 {
			break
		}
		if token.Kind() != '[' || dec.StackDepth() != 2 {
			continue
		}
		out.Write(frame[written:dec.InputOffset()])
		written = dec.InputOffset()
		a, _ := arrayCalled(dec.StackPointer().LastToken())
		if err := a.write(out, entries); err != nil {
			return err
		}
	}
	out.Write(frame[written : len(frame)-1])
	if err := out.Flush(); err != nil {
		return err
	}
	digest.Write([]byte("}"))
	end, err := l.signedEnd(jose.Base64.EncodeToString(digest.Sum(nil)), root)
	if err == nil {
		_, err = io.WriteString(w, end)
	}
	return err
}

// write writes the array's elements, a few hundred at a time.
func (a array) write(out *bufio.Writer, entries Snapshot) error {
	var entry Entry
	_, id := a.locate(&Entries{}, &entry)
	some, separator := make([]Entry, 0, 256), ""
	flush := func() error {
		text, err := strictjson.Canonical(some)
		if err == nil && len(some) > 0 {
			out.WriteString(separator)
			out.Write(text[1 : len(text)-1])
		}
		some = some[:0]
		separator = ","
		return err
	}
	for r := range entries.of(a.name) {
		entry.set(id, r)
		some = append(some, entry)
		if len(some) < cap(some) {
			continue
		}
		if err := flush(); err != nil {
			return err
		}
	}
	return flush()
}

// An UncheckedList is a full list or a delta that has been read. Nothing in it counts before Verify passes.
type UncheckedList struct {
	list    List // without the entries
	entries *Revocations
	digest  string
}

// ReadList reads a signed document into an index. A long one may be indented, but must have its members in the order
// in which they were served, unless r is a *bytes.Reader. A refusal is an *Error; any other error is r's.
func ReadList(r io.Reader) (*UncheckedList, error) {
	var again bytes.Reader
	if held, ok := r.(*bytes.Reader); ok {
		again = *held
	}
	source := &failingReader{Reader: r}
	u, err := readList(source, shortList)
	if errors.Is(err, errOutOfOrder) && again.Len() > 0 {
		u, err = readList(&again, again.Size()+1)
	}
	switch {
	case source.err != nil:
		return nil, source.err
	case err != nil:
		return nil, refuse(SignatureInvalid, "it is not a revocation list: %v", strictjson.Explain(err))
	}
	return u, nil
}

// A failingReader keeps its failure, which must not pass for a verdict on the document.
type failingReader struct {
	io.Reader
	err error
}

func (r *failingReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if err != nil && err != io.EOF {
		r.err = err
	}
	return n, err
}

// readList puts the members of a document in order first, if it has fewer than short bytes.
func readList(r io.Reader, short int64) (*UncheckedList, error) {
	start, err := io.ReadAll(io.LimitReader(r, short))
	if err == nil && int64(len(start)) < short {
		start, err = strictjson.Canonicalize(start)
		r = bytes.NewReader(nil)
	}
	if err != nil {
		return nil, err
	}
	return streamList(io.MultiReader(bytes.NewReader(bytes.TrimPrefix(start, []byte("\ufeff"))), r), maxText)
}

func streamList(r io.Reader, room int64) (*UncheckedList, error) {
	digest, text := sha256.New(), &io.LimitedReader{R: r, N: room}
	in := &listReader{text: text, dec: jsontext.NewDecoder(text), canonical: bufio.NewWriter(digest),
		entries: &Revocations{}, rest: map[string]jsontext.Value{}}
	if err := in.document(); text.N == 0 {
		return nil, errTooMuchText
	} else if err != nil {
		return nil, err
	}
	_ = in.canonical.Flush() // a hash cannot fail
	u := &UncheckedList{entries: in.entries, digest: jose.Base64.EncodeToString(digest.Sum(nil))}
	rest, err := strictjson.Marshal(in.rest)
	if err != nil {
		return nil, err
	}
	return u, strictjson.Unmarshal(rest, &u.list)
}

// A listReader indexes the entries of a document, and passes on the bytes that its signature covers.
type listReader struct {
	text      *io.LimitedReader // dec's source; an entry that is indexed gives its room back
	dec       *jsontext.Decoder
	canonical *bufio.Writer
	entries   *Revocations
	rest      map[string]jsontext.Value // the members that hold no entries
}

func (in *listReader) document() error {
	if open, err := in.dec.ReadToken(); err != nil {
		return err
	} else if open.Kind() != '{' {
		return errors.New("the JSON must be an object")
	}
	in.canonical.WriteByte('{')
	for separator, last := "", ""; in.dec.PeekKind() == '"'; {
		token, err := in.dec.ReadToken()
		if err != nil {
			return err
		}
		name := token.String()
		if name != "signature" {
			if name < last {
				return errOutOfOrder
			}
			last = name
			quoted, _ := jsontext.AppendQuote(nil, name) // the decoder has checked its UTF-8
			in.canonical.WriteString(separator + string(quoted) + ":")
			separator = ","
		}
		if err := in.member(name); err != nil {
			return err
		}
	}
	in.canonical.WriteByte('}')
	if _, err := in.dec.ReadToken(); err != nil {
		return err
	}
	if _, err := in.dec.ReadToken(); !errors.Is(err, io.EOF) {
		return errors.New("more follows the JSON")
	}
	return nil
}

func (in *listReader) member(name string) error {
	if a, known := arrayCalled(name); known && in.dec.PeekKind() == '[' {
		return in.array(a)
	}
	var value jsontext.Value
	if err := in.value(&value); err != nil {
		return err
	}
	in.rest[name] = value
	if name != "signature" {
		in.canonical.Write(value)
	}
	return nil
}

// value reads the next value, in its canonical form.
func (in *listReader) value(into *jsontext.Value) error {
	raw, err := in.dec.ReadValue()
	if err != nil {
		return err
	}
	*into = append((*into)[:0], raw...)
	return into.Canonicalize()
}

func (in *listReader) array(a array) error {
	if _, err := in.dec.ReadToken(); err != nil {
		return err
	}
	var (
		value jsontext.Value
		entry Entry
	)
	_, id := a.locate(&Entries{}, &entry)
	in.canonical.WriteByte('[')
	for separator := ""; in.dec.PeekKind() != ']'; separator = "," {
		start := in.dec.InputOffset()
		if err := in.value(&value); err != nil {
			return err
		}
		in.text.N += in.dec.InputOffset() - start
		entry = Entry{}
		if err := json.Unmarshal(value, &entry); err != nil {
			return err
		}
		in.entries.put(entry.get(a.name, id))
		in.canonical.WriteString(separator)
		in.canonical.Write(value)
	}
	in.canonical.WriteByte(']')
	_, err := in.dec.ReadToken()
	return err
}

// Verify is Trust.VerifyList. The entries are in the second result, and not in the list's arrays.
func (u *UncheckedList) Verify(t Trust, now time.Time) (*List, *Revocations, error) {
	list, err := t.checkList(u.list, u.digest, now)
	if list == nil {
		return nil, nil, err
	}
	return list, u.entries, err
}
