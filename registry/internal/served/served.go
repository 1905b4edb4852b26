// Package served owns the bodies that are prepared once and sent many times.
package served

import (
	"bytes"
	"compress/gzip"
	"io"
	"sync"
)

// maxPlain is the size above which Pack keeps a body compressed alone, at a sixth of its size.
const maxPlain = 1 << 20

// Document is a body that is prepared once and served many times.
type Document struct {
	Body    []byte // nil in a long one from Pack, which only WriteTo and Gzip give
	ETag    string
	Version int64 // of a revocation list

	compress sync.Once
	gzipped  []byte
}

// Gzip returns the body compressed.
func (d *Document) Gzip() []byte {
	d.compress.Do(func() {
		if d.gzipped == nil {
			packer := &packer{plain: d.Body}
			packer.start()
			d.gzipped = packer.finish()
		}
	})
	return d.gzipped
}

// WriteTo writes the body.
func (d *Document) WriteTo(w io.Writer) (int64, error) {
	if d.Body != nil {
		n, err := w.Write(d.Body)
		return int64(n), err
	}
	body, err := gzip.NewReader(bytes.NewReader(d.gzipped))
	if err != nil {
		return 0, err
	}
	return io.Copy(w, body) //nolint:gosec // we compressed it ourselves
}

// Pack returns the document whose body write gives.
func Pack(write func(io.Writer) error) (*Document, error) {
	var p packer
	if err := write(&p); err != nil {
		return nil, err
	}
	if p.zip == nil {
		return &Document{Body: p.plain}, nil
	}
	return &Document{gzipped: p.finish()}, nil
}

// Unpack returns d, or a copy that has its Body.
func Unpack(d *Document) (*Document, error) {
	if d.Body != nil {
		return d, nil
	}
	var body bytes.Buffer
	_, err := d.WriteTo(&body)
	return &Document{Body: body.Bytes(), ETag: d.ETag, Version: d.Version, gzipped: d.gzipped}, err
}

// A packer starts to compress once it has more than maxPlain. It writes to memory, which cannot fail.
type packer struct {
	plain []byte
	zip   *gzip.Writer
	out   bytes.Buffer
}

func (p *packer) Write(part []byte) (int, error) {
	if p.zip != nil {
		return p.zip.Write(part)
	}
	p.plain = append(p.plain, part...)
	if len(p.plain) > maxPlain {
		p.start()
	}
	return len(part), nil
}

func (p *packer) start() {
	p.zip, _ = gzip.NewWriterLevel(&p.out, gzip.BestSpeed)
	_, _ = p.zip.Write(p.plain)
}

func (p *packer) finish() []byte {
	_ = p.zip.Close()
	return bytes.Clone(p.out.Bytes()) // without the buffer's spare room
}
