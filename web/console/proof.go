package console

import (
	"context"
	"encoding/base64"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/translog"
	"github.com/agentroot/agentroot/registry"
)

// A proofView has Missing or Fault set, or else says that the AID on the page is in the log.
type proofView struct {
	api.InclusionProof
	Size           int64
	Path           []string
	Missing, Fault string
}

// prove never fails the page, which an operator needs most when something is broken.
func (c *Console) prove(ctx context.Context, agent agentView) (v proofView) {
	if agent.Claims.AgentID != "" && agent.Claims.RegistrySignature == "" {
		return proofView{Missing: "this AID has no signature, as after its signing key is revoked, so there is nothing to prove"}
	}
	var key translog.Key
	text, err := c.registry.LogKey()
	if err == nil {
		key, err = translog.ParseKey(text)
	}
	if err == nil {
		v.InclusionProof, err = c.registry.Proof(ctx, agent.AgentID)
	}
	if err != nil {
		return proofView{Missing: registry.Explain(err).Detail}
	}
	if v.Index != agent.LogIndex {
		return proofView{Missing: "the agent has just been given a new AID: load this page again"}
	}
	for _, hash := range v.Hashes {
		v.Path = append(v.Path, base64.StdEncoding.EncodeToString(hash))
	}
	if inclusion, err := key.VerifyInclusion(agent.AID, v.InclusionProof); err != nil {
		v.Fault = err.Error()
	} else {
		v.Size = inclusion.Tree.N
	}
	return v
}
