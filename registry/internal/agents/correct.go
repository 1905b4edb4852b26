package agents

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/input"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

// Correct changes an agent's description or capabilities. The AID keeps its expiry; older ones, and their tokens, are superseded.
func (s *Service) Correct(ctx context.Context, actor journal.Actor, id string, req api.Correction) (api.Agent, error) {
	if err := input.Text("reason", req.Reason, 256); err != nil {
		return api.Agent{}, err
	}
	if req.Capabilities == nil && req.Metadata == nil && cmp.Or(req.Name, req.Description, req.Operator, req.ControlType) == nil {
		return api.Agent{}, refusal.Invalidf("nothing to change: give capabilities, name, description, operator, control_type or metadata")
	}
	return s.reissue(ctx, actor, id, func(a *store.Agent) (*reissue, error) {
		p := &reissue{
			event: actor.Event(journal.EventAgentCorrected, a.ID, req.Reason),
			also:  func(tx *store.Tx) error { return supersede(tx, actor, a) },
		}
		p.edit = func(aid *aip.AID) (err error) {
			before := *aid
			if err := cmp.Or(correct(aid, req), checkCorrection(actor, aid)); err != nil {
				return err
			}
			p.event.Changes, err = changesBetween(&before, aid)
			return err
		}
		return p, MayIssue(a, s.Clock.Now(), api.AgentSuspended, api.AgentExpired) // an older AID may outlast the current one
	})
}

// supersede ends every AID of a but the current one, and their tokens.
func supersede(tx *store.Tx, actor journal.Actor, a *store.Agent) error {
	entry, err := agentEntry(tx, actor, aip.SupersededAIDs, a, "superseded")
	entry.BelowRevision = a.Revision
	tx.SaveRevocations(entry)
	return err
}

func correct(aid *aip.AID, req api.Correction) (err error) {
	for field, value := range map[*string]*string{&aid.Name: req.Name, &aid.Summary: req.Description,
		&aid.Operator: req.Operator, &aid.ControlType: req.ControlType} {
		if value != nil {
			*field = *value
		}
	}
	if req.Metadata != nil {
		aid.Metadata = req.Metadata
	}
	if req.Capabilities != nil {
		if aid.Capabilities, err = input.Capabilities(*req.Capabilities); err != nil {
			return err
		}
	}
	return input.Description(&aid.Description)
}

func changesBetween(before, after *aip.AID) (*api.Changes, error) {
	old, err := membersOf(before)
	if err != nil {
		return nil, err
	}
	now, err := membersOf(after)
	if err != nil {
		return nil, err
	}
	changes := api.Changes{}
	for _, member := range []string{"capabilities", "name", "description", "operator", "control_type", "metadata"} {
		if !bytes.Equal(old[member], now[member]) {
			changes = append(changes, api.Change{Member: member, Old: old[member], New: now[member]})
		}
	}
	return &changes, nil
}

func membersOf(aid *aip.AID) (members map[string]json.RawMessage, err error) {
	document, err := strictjson.Canonical(aid)
	if err != nil {
		return nil, err
	}
	err = strictjson.Unmarshal(document, &members)
	return members, err
}
