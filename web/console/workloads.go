package console

import (
	"fmt"
	"strconv"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
)

const workloadsOnAPage = 25

type workloadsView struct {
	Workloads []workloadView
	Next      string
}

type workloadView struct {
	registry.Workload
	Agents []agentView
}

func (c *Console) workloads(r *Request) error {
	list, next, err := c.registry.Workloads(r.ctx(), r.value("search"), api.Page{Cursor: r.value("cursor"), Limit: workloadsOnAPage})
	if err != nil {
		return err
	}
	v := workloadsView{Next: next}
	for _, w := range list {
		v.Workloads = append(v.Workloads, workloadView{Workload: w, Agents: viewAgents(w.Instances)})
	}
	return c.show(r, page{name: "workloads", Title: "Workloads", Section: "workloads", Data: v})
}

func (c *Console) revokeWorkload(r *Request) (*action, error) {
	req := api.Revoke{Type: api.RevokeWorkload, Target: r.Target, DryRun: true}
	preview, err := c.registry.Revoke(r.ctx(), *r.Actor, req)
	if err != nil {
		return nil, err
	}
	a := &action{Title: "Revoke this workload?", Subject: preview.Target, Button: "Revoke workload", Final: true, Reason: publicReason,
		Back: "workloads?search=" + preview.Target, section: "workloads", Effects: []string{
			"No instance can join until an admin allows the workload again.",
			fmt.Sprintf("This also revokes its %s, and any that joins before you confirm.", count(preview.Count, "instance"))}}
	a.do = func() (string, error) {
		r.takeTime()
		req.DryRun = false
		req.Reason = r.value("reason")
		result, err := c.registry.Revoke(r.ctx(), *r.Actor, req)
		return a.Back + "&done=" + outcome(result.Published), err
	}
	return a, nil
}

func (c *Console) allowWorkload(r *Request) (*action, error) {
	w, err := c.registry.Workload(r.ctx(), r.Target)
	if err != nil {
		return nil, err
	}
	if w.RevokedAt.IsZero() {
		return nil, refuse(registry.Conflict, "not_revoked", "the workload %s is not revoked, so it can join", w.Name)
	}
	a := &action{Title: "Allow this workload again?", Subject: w.Name, Button: "Allow workload", Reason: privateReason, Back: "workloads", section: "workloads",
		State: strconv.FormatInt(w.RevokedAt.Unix(), 10), // a page left open must not lift a later revocation
		Effects: []string{fmt.Sprintf("This ends the revocation of %s: new instances can join.", w.RevokedAt.Format("2006-01-02 15:04 UTC")),
			"The instances that were revoked with it stay so."}}
	a.do = func() (string, error) {
		_, err := c.registry.AllowWorkload(r.ctx(), *r.Actor, w.Name, r.value("reason"))
		return "workloads?done=allowed", err
	}
	return a, nil
}
