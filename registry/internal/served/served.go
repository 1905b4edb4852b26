// Package served owns the bodies that are prepared once and sent many times.
package served

import (
	"bytes"
	"compress/gzip"
	"sync"
)

// Document is a body that is prepared once and served many times.
type Document struct {
	Body    []byte
	ETag    string
	Version int64 // of a revocation list

	compress sync.Once
	gzipped  []byte
}

// Gzip returns the body compressed.
func (d *Document) Gzip() []byte {
	d.compress.Do(func() {
		var out bytes.Buffer
		w, _ := gzip.NewWriterLevel(&out, gzip.BestSpeed)
		_, _ = w.Write(d.Body) // a buffer cannot fail
		_ = w.Close()
		d.gzipped = out.Bytes()
	})
	return d.gzipped
}
