package web

import (
	"net/netip"
	"slices"
	"strings"
)

func parseAddress(text string) netip.Addr {
	text = strings.TrimSpace(text)
	if withPort, err := netip.ParseAddrPort(text); err == nil {
		return withPort.Addr().Unmap().WithZone("")
	}
	address, _ := netip.ParseAddr(text) // the zero value matches no network
	return address.Unmap().WithZone("")
}

func (s *Server) trusts(address netip.Addr) bool {
	return slices.ContainsFunc(s.config.TrustedProxies, func(network netip.Prefix) bool { return network.Contains(address) })
}

// viaTrustedProxy reports whether the request's forwarding headers count.
func (c *call) viaTrustedProxy() bool { return c.server.trusts(parseAddress(c.Request().RemoteAddr)) }

// address returns the client's: the nearest hop that is not a trusted proxy. What lies beyond that, the client wrote.
func (c *call) address() netip.Addr {
	if c.client.IsValid() {
		return c.client
	}
	c.client = parseAddress(c.Request().RemoteAddr)
	if !c.server.trusts(c.client) {
		return c.client
	}
	for _, text := range slices.Backward(strings.Split(strings.Join(c.Request().Header["X-Forwarded-For"], ","), ",")) {
		hop := parseAddress(text)
		if !hop.IsValid() {
			break
		}
		if c.client = hop; !c.server.trusts(hop) {
			break
		}
	}
	return c.client
}

// network returns what limits count by. One IPv6 customer has a whole /64.
func (c *call) network() netip.Addr {
	address := c.address()
	if address.Is6() {
		return netip.PrefixFrom(address, 64).Masked().Addr()
	}
	return address
}
