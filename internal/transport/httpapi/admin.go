package httpapi

// This file has the handlers of administration and audit that none of the adapters fits.

func (s *server) searchAudit(r *request) (any, error) {
	query, err := r.query()
	if err != nil {
		return nil, err
	}
	return s.AuditQuery.Search(r.ctx, r.caller, query)
}

func (s *server) denials(r *request) (any, error) {
	since, err := r.onlyParameter("since")
	if err != nil {
		return nil, err
	}
	return s.AuditQuery.Denials(r.ctx, r.caller, since)
}

func (s *server) previewRevocation(r *request) (any, error) {
	return s.AuditQuery.PreviewRevocation(r.ctx, r.caller, r.body)
}

func (s *server) access(r *request) (any, error) {
	action, err := r.onlyParameter("action")
	if err != nil {
		return nil, err
	}
	return s.Registry.Access(r.ctx, r.caller, r.id(), action)
}

func (s *server) register(r *request) (any, error) {
	registered, err := withJSON(s.Registry.Register)(r)
	if err != nil {
		return nil, err
	}
	return map[string]any{"registered": registered}, nil
}

func (s *server) deleteSecret(r *request) (any, error) {
	return nil, s.Registry.DeleteSecret(r.ctx, r.caller, r.id())
}

func (s *server) forgetNode(r *request) (any, error) {
	return nil, s.Operator.ForgetNode(r.ctx, r.caller, r.id())
}
