package web

func (s *Server) delegationRoutes() []route { return nil }
