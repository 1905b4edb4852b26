// Package load sends many requests to a server on loopback, for the benchmark and the fault tests.
// It does as little as it can, since it shares the cores with what it measures.
package load

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Request writes an HTTP request, so that it can be made before the clock starts.
func Request(method, path, body string, headers ...string) []byte {
	if body != "" {
		headers = append(headers, "Content-Length: "+strconv.Itoa(len(body)))
	}
	return []byte(strings.Join(slices.Concat([]string{method + " " + path + " HTTP/1.1", "Host: 127.0.0.1"}, headers, []string{"", body}), "\r\n"))
}

// Answer is a response. Its Body lasts until the connection's next request.
type Answer struct {
	Status     int
	RetryAfter bool
	Body       []byte
}

type conn struct {
	net.Conn
	in   *bufio.Reader
	body []byte
}

// dial opens n connections. The caller closes those that it gets, with an error too.
func dial(url string, n int) (conns []*conn, err error) {
	for len(conns) < n && err == nil {
		var c net.Conn
		if c, err = net.Dial("tcp", strings.TrimPrefix(url, "http://")); err == nil {
			conns, err = append(conns, &conn{Conn: c, in: bufio.NewReader(c)}), c.SetDeadline(time.Now().Add(5*time.Minute))
		}
	}
	return conns, err
}

func closeAll(conns []*conn) {
	for _, c := range conns {
		c.Close()
	}
}

func (c *conn) do(request []byte) (a Answer, err error) {
	if _, err := c.Write(request); err != nil {
		return a, err
	}
	line, err := c.in.ReadSlice('\n')
	if err != nil {
		return a, err
	}
	a.Status, _ = strconv.Atoi(string(line[min(9, len(line)):min(12, len(line))]))
	length, chunked := 0, false
	for len(line) > 2 {
		if line, err = c.in.ReadSlice('\n'); err != nil {
			return a, err
		}
		if value, ok := bytes.CutPrefix(line, []byte("Content-Length: ")); ok {
			length, _ = strconv.Atoi(string(bytes.TrimSpace(value)))
		}
		chunked = chunked || bytes.HasPrefix(line, []byte("Transfer-Encoding: chunked"))
		a.RetryAfter = a.RetryAfter || bytes.HasPrefix(line, []byte("Retry-After: "))
	}
	if c.body = c.body[:0]; chunked {
		err = c.readChunks()
	} else {
		err = c.read(length)
	}
	a.Body = c.body
	return a, err
}

func (c *conn) read(n int) error {
	start := len(c.body)
	c.body = slices.Grow(c.body, n)[:start+n]
	_, err := io.ReadFull(c.in, c.body[start:])
	return err
}

func (c *conn) readChunks() error {
	for {
		line, err := c.in.ReadSlice('\n')
		if err != nil {
			return err
		}
		size, err := strconv.ParseUint(string(bytes.TrimSpace(line)), 16, 31)
		if err != nil {
			return err
		}
		if err := c.read(int(size)); err != nil {
			return err
		}
		if _, err := c.in.Discard(len("\r\n")); err != nil || size == 0 {
			return err
		}
	}
}
