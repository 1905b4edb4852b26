package main

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/agentroot/agentroot/protocol/api"
)

type auditCmd struct {
	Agent       string `placeholder:"ID" help:"Only events about this agent."`
	Actor       string `placeholder:"ID" help:"Only events by this actor: a credential's id or name, agent:ID, user:REF, local or registry."`
	Person      string `placeholder:"WHO" help:"Only events by this person, over all their logins: a verified e-mail address, or a subject."`
	Type        string `placeholder:"TYPE" help:"Only events of this type, as the TYPE column spells it."`
	Except      string `placeholder:"TYPE" help:"Leave out events of this type, such as agent.signed_again."`
	From        uint   `placeholder:"SEQ" help:"Only events from this number on."`
	Since       moment `placeholder:"TIME" help:"Only events from a date or time on, or in the last 24h, say."`
	Until       moment `placeholder:"TIME" help:"Only events before then."`
	OldestFirst bool   `help:"Start at the oldest event, and not the newest."`
	Limit       *uint  `placeholder:"N" help:"Show at most this many; 0 shows all. Default: 50, and all with --follow or --state."`
	Follow      bool   `help:"Write JSON Lines from the oldest event on, and keep waiting for new ones."`
	State       string `placeholder:"FILE" help:"Write JSON Lines, going on after the event that this file names, and keep it current."`
}

func (f *auditCmd) Run(ctx context.Context, a *app, c *connection) error {
	filter := api.EventFilter{Agent: f.Agent, Actor: f.Actor, Person: f.Person, Type: f.Type, Except: f.Except,
		From: int64(f.From), Since: f.Since.ago(), Until: f.Until.ago(), Oldest: f.OldestFirst}
	if f.Follow || f.State != "" {
		return f.follow(ctx, c, filter)
	}
	events, err := collect(c.Events(ctx, filter), *cmp.Or(f.Limit, new(uint(50))))
	if err != nil {
		return err
	}
	return list(a, "events", events, "SEQ,TIME,TYPE,SUBJECT,ACTOR,ADDRESS,REASON", func(e api.Event) []string {
		if e.Person != nil {
			e.Actor += " " + e.Person.Name
		}
		return []string{strconv.FormatInt(e.Seq, 10), stamp(e.Time), e.Type, e.Subject, e.Actor, e.Address, reasonAndChanges(e)}
	})
}

func reasonAndChanges(e api.Event) string {
	text := e.Reason
	for _, change := range *cmp.Or(e.Changes, &api.Changes{}) {
		text += fmt.Sprintf(" [%s: %s → %s]", change.Member, clip(string(change.Old)), clip(string(change.New)))
	}
	return strings.TrimPrefix(text, " ")
}
