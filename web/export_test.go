package web

import "github.com/labstack/echo/v4"

// Routed lists what the router itself holds, however it got there.
func (s *Server) Routed() []*echo.Route { return s.echo.Routes() }
