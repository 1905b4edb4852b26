package web

func (s *Server) peacRoutes() []route { return nil }
