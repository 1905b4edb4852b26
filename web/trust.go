package web

import (
	"net/http"
	"strconv"
	"strings"

	"github.com/labstack/echo/v4"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/registry"
)

var (
	anyOrigin       = []string{"*"}
	revalidate      = []string{"no-cache"}
	revalidateAlone = []string{"private, no-cache"}
	byEncoding      = []string{"Accept-Encoding"}
)

// notModified answers 304 if the client holds etag. The comparison is the weak one of RFC 9110.
func (c *call) notModified(etag string) bool {
	for _, held := range c.Request().Header["If-None-Match"] {
		if held == "*" || strings.Contains(held, strings.TrimPrefix(etag, "W/")) {
			header := c.header()
			header["Etag"] = []string{etag}
			// A cache would copy these onto the response that it holds, and every proxy polls all day.
			delete(header, "X-Request-Id")
			delete(header, "X-Content-Type-Options")
			c.Response().WriteHeader(http.StatusNotModified)
			return true
		}
	}
	return false
}

func (s *Server) jwks() func(*call) error {
	cacheControl := []string{"public, max-age=" + strconv.Itoa(int(s.registry.Config().JWKSMaxAge.Seconds()))}
	return func(c *call) error {
		var purpose aip.Purpose
		if c.Request().URL.RawQuery != "" {
			purpose = aip.Purpose(c.QueryParam("purpose"))
		}
		document, err := s.registry.JWKS(purpose)
		if err != nil {
			return err
		}
		return c.sendPublic(isJSON, document.Body, document.ETag, cacheControl)
	}
}

// sendPublic sends a body that any site may read, or 304 if the client holds it.
func (c *call) sendPublic(contentType []string, body []byte, etag string, cacheControl []string) error {
	header := c.header()
	header["Cache-Control"] = cacheControl
	header["Access-Control-Allow-Origin"] = anyOrigin
	if c.notModified(etag) {
		return nil
	}
	header["Etag"] = []string{etag}
	return c.send(http.StatusOK, contentType, body)
}

func preflight(c echo.Context) error {
	header := c.Response().Header()
	header["Access-Control-Allow-Origin"] = anyOrigin
	header.Set("Access-Control-Allow-Methods", "GET, HEAD")
	header.Set("Access-Control-Allow-Headers", "*")
	return c.NoContent(http.StatusNoContent)
}

// since reads the version that a client holds.
func since(field, text string) (int64, error) {
	if text == "" {
		return registry.FullList, nil
	}
	version, err := strconv.ParseInt(text, 10, 64)
	if err != nil || version < 0 {
		return 0, invalid("%s must be the version of a list that you hold, or be left out for the full list", field)
	}
	return version, nil
}

func (s *Server) revocations(c *call) (err error) {
	held := registry.FullList
	if c.Request().URL.RawQuery != "" {
		if held, err = since("since", c.QueryParam("since")); err != nil {
			return err
		}
	}
	etag, _, err := s.registry.ListTag(c.ctx())
	if err != nil {
		return err
	}
	header := c.header()
	if header["Cache-Control"], header["Vary"] = revalidate, byEncoding; s.config.PrivateReads {
		header["Cache-Control"] = revalidateAlone
	}
	if c.notModified(etag) {
		return nil
	}
	document, err := s.registry.PackedRevocationList(c.ctx(), held)
	if err != nil || c.notModified(document.ETag) {
		return err
	}
	header["Etag"] = []string{document.ETag}
	switch {
	case acceptsGzip(c.Request().Header.Get("Accept-Encoding")):
		header.Set("Content-Encoding", "gzip")
		return c.send(http.StatusOK, isJSON, document.Gzip())
	case document.Body != nil:
		return c.send(http.StatusOK, isJSON, document.Body)
	}
	header["Content-Type"] = isJSON
	_, err = document.WriteTo(c.Response())
	return err
}

var withoutBlanks = strings.NewReplacer(" ", "", "\t", "")

func acceptsGzip(accepted string) bool {
	for coding := range strings.SplitSeq(strings.ToLower(withoutBlanks.Replace(accepted)), ",") {
		if name, weight, weighted := strings.Cut(coding, ";q="); name == "gzip" {
			return !weighted || strings.Trim(weight, "0.") != ""
		}
	}
	return false
}
