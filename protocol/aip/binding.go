package aip

// Binding is the context in which a token was asked for. The registry signs it as the agent stated it.
type Binding struct {
	ProcessID   int64  `json:"process_id"`
	PolicyPath  string `json:"policy_path"`
	Hostname    string `json:"hostname,omitzero"`
	ContainerID string `json:"container_id,omitzero"`
	PodUID      string `json:"pod_uid,omitzero"`
}

// BindingMode says how much of a token's binding must match.
type BindingMode string

// AIP's session_binding modes.
const (
	BindProcess BindingMode = "process" // the process id
	BindPolicy  BindingMode = "policy"  // the policy hash alone
	BindStrict  BindingMode = "strict"  // every member
)

// checkBinding fails where a mode lacks the fact that it compares.
func (t *Token) checkBinding(want Expected) error {
	switch {
	case want.Mode == "" && want.Binding == nil:
	case want.Mode == BindPolicy:
		if want.PolicyHash == "" {
			return refuse(BindingMismatch, "session_binding policy needs the current policy_hash to compare")
		}
	case want.Mode != "" && want.Mode != BindProcess && want.Mode != BindStrict:
		return refuse(BindingMismatch, "session_binding must be process, policy or strict")
	case want.Binding == nil || want.Binding.ProcessID == 0:
		return refuse(BindingMismatch, "this session_binding needs the caller's binding, with its process_id, to compare")
	case t.Binding == nil:
		return refuse(BindingMismatch, "the token has no binding: ask for it with one")
	case t.Binding.ProcessID != want.Binding.ProcessID:
		return refuse(BindingMismatch, "the token was issued to another process")
	case want.Mode == BindStrict && *t.Binding != *want.Binding:
		return refuse(BindingMismatch, "the token was issued for another policy path, host, container or pod")
	}
	return nil
}
