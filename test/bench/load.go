package main

import (
	"bufio"
	"bytes"
	"fmt"
	"net"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// request writes an HTTP request. They are made before the clock starts, for the peers as for us.
func request(method, path, body string, headers ...string) []byte {
	if body != "" {
		headers = append(headers, "Content-Length: "+strconv.Itoa(len(body)))
	}
	return []byte(strings.Join(slices.Concat([]string{method + " " + path + " HTTP/1.1", "Host: 127.0.0.1"}, headers, []string{"", body}), "\r\n"))
}

// A conn is a client that does as little as it can, since it shares the cores with what it measures.
type conn struct {
	net.Conn
	in *bufio.Reader
}

func dial(url string) (*conn, error) {
	c, err := net.Dial("tcp", strings.TrimPrefix(url, "http://"))
	if err != nil {
		return nil, err
	}
	return &conn{c, bufio.NewReaderSize(c, 16<<10)}, c.SetDeadline(time.Now().Add(5 * time.Minute))
}

// do sends a request, and fails on any status but the wanted one.
func (c *conn) do(request []byte, status int) error {
	if _, err := c.Write(request); err != nil {
		return err
	}
	line, err := c.in.ReadSlice('\n')
	if err != nil {
		return err
	}
	if got, _ := strconv.Atoi(string(line[min(9, len(line)):min(12, len(line))])); got != status {
		rest, _ := c.in.Peek(c.in.Buffered())
		return fmt.Errorf("%.40q got status %d, not %d: %.700s", request, got, status, rest)
	}
	length, chunked := 0, false
	for len(line) > 2 {
		if line, err = c.in.ReadSlice('\n'); err != nil {
			return err
		}
		if value, ok := bytes.CutPrefix(line, []byte("Content-Length: ")); ok {
			length, _ = strconv.Atoi(string(bytes.TrimSpace(value)))
		}
		chunked = chunked || bytes.HasPrefix(line, []byte("Transfer-Encoding: chunked"))
	}
	if chunked {
		return c.discardChunks()
	}
	_, err = c.in.Discard(length)
	return err
}

func (c *conn) discardChunks() error {
	for {
		line, err := c.in.ReadSlice('\n')
		if err != nil {
			return err
		}
		size, err := strconv.ParseInt(string(bytes.TrimSpace(line)), 16, 32)
		if err != nil {
			return err
		}
		if _, err := c.in.Discard(int(size) + 2); err != nil || size == 0 {
			return err
		}
	}
}

type result struct {
	perSecond float64
	latencies []float64 // in milliseconds
}

// load sends every request once, from n clients that each wait for their answer.
func (b *bench) load(url string, n, status int, requests [][]byte) result {
	conns := make([]*conn, n)
	for i := range conns {
		var err error
		conns[i], err = dial(url)
		b.check(err)
		defer conns[i].Close()
	}
	runtime.GC() // of the requests' making
	var next atomic.Int64
	var group errgroup.Group
	latencies, start := make([]float64, len(requests)), time.Now()
	for _, c := range conns {
		group.Go(func() error {
			for i := next.Add(1) - 1; i < int64(len(requests)); i = next.Add(1) - 1 {
				sent := time.Now()
				if err := c.do(requests[i], status); err != nil {
					return err
				}
				latencies[i] = milliseconds(time.Since(sent))
			}
			return nil
		})
	}
	b.check(group.Wait())
	return result{float64(len(requests)) / time.Since(start).Seconds(), latencies}
}

// prepare makes n values on every core.
func prepare[T any](b *bench, n int, make1 func(i int) (T, error)) []T {
	values, workers := make([]T, n), runtime.NumCPU()
	var group errgroup.Group
	for w := range workers {
		group.Go(func() (err error) {
			for i := w; i < n && err == nil; i += workers {
				values[i], err = make1(i)
			}
			return err
		})
	}
	b.check(group.Wait())
	return values
}
