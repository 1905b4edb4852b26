package web

func (s *Server) aapRoutes() []route { return nil }
