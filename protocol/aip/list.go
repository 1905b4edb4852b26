package aip

import (
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
)

const (
	typFullList = "aip-revocations+jwt"
	typDelta    = "aip-revocations-delta+jwt"
)

// List is the signed revocation list or, with Since, the changes after that version.
type List struct {
	Issuer      string    `json:"issuer"`
	Version     int64     `json:"version"`
	LastUpdated time.Time `json:"last_updated"`
	Since       *int64    `json:"since,omitzero"`
	Entries
	Removed   *Entries `json:"removed,omitzero"`
	Signature string   `json:"signature,omitempty"`

	// VerifyList fills these from the signature.
	KeyID     string    `json:"-"`
	IssuedAt  time.Time `json:"-"`
	ExpiresAt time.Time `json:"-"`
}

// Entries holds the arrays of a list. Add and All spare their users the eight spellings.
type Entries struct {
	Agents         []Entry `json:"revoked_agents"`
	Tokens         []Entry `json:"revoked_tokens"`
	Sessions       []Entry `json:"revoked_sessions"`
	AgentKeys      []Entry `json:"revoked_agent_keys"`
	Keys           []Entry `json:"revoked_keys"`
	Delegations    []Entry `json:"revoked_delegations"`
	Users          []Entry `json:"revoked_users"`
	SupersededAIDs []Entry `json:"superseded_aids"`
}

// Entry is a Revocation as it is written. Its array decides which members it has.
type Entry struct {
	AgentID       string    `json:"agent_id,omitzero"`
	Nonce         string    `json:"nonce,omitzero"`
	SessionID     string    `json:"session_id,omitzero"`
	Thumbprint    string    `json:"thumbprint,omitzero"`
	Kid           string    `json:"kid,omitzero"`
	DelegationID  string    `json:"delegation_id,omitzero"`
	UserRef       string    `json:"user_ref,omitzero"`
	BelowRevision int64     `json:"below_revision,omitzero"`
	RevokedAt     time.Time `json:"revoked_at"`
	Reason        string    `json:"reason"`
}

// An array is one of a list's, and says where an Entry of it has its id.
type array struct {
	name   ListName
	locate func(*Entries, *Entry) (array *[]Entry, id *string)
}

var arrays = []array{
	{RevokedAgents, func(l *Entries, e *Entry) (*[]Entry, *string) { return &l.Agents, &e.AgentID }},
	{RevokedTokens, func(l *Entries, e *Entry) (*[]Entry, *string) { return &l.Tokens, &e.Nonce }},
	{RevokedSessions, func(l *Entries, e *Entry) (*[]Entry, *string) { return &l.Sessions, &e.SessionID }},
	{RevokedAgentKeys, func(l *Entries, e *Entry) (*[]Entry, *string) { return &l.AgentKeys, &e.Thumbprint }},
	{RevokedKeys, func(l *Entries, e *Entry) (*[]Entry, *string) { return &l.Keys, &e.Kid }},
	{RevokedDelegations, func(l *Entries, e *Entry) (*[]Entry, *string) { return &l.Delegations, &e.DelegationID }},
	{RevokedUsers, func(l *Entries, e *Entry) (*[]Entry, *string) { return &l.Users, &e.UserRef }},
	{SupersededAIDs, func(l *Entries, e *Entry) (*[]Entry, *string) { return &l.SupersededAIDs, &e.AgentID }},
}

// set and get take the place in e that its array's locate gives.
func (e *Entry) set(id *string, r Revocation) {
	*e = Entry{UserRef: r.UserRef, BelowRevision: r.BelowRevision, RevokedAt: r.RevokedAt, Reason: r.Reason}
	*id = r.ID
}

func (e *Entry) get(list ListName, id *string) Revocation {
	r := Revocation{EntryID: EntryID{List: list, ID: *id}, RevokedAt: e.RevokedAt, Reason: e.Reason, BelowRevision: e.BelowRevision}
	if list == RevokedDelegations {
		r.UserRef = e.UserRef
	}
	return r
}

// Add appends r to its array.
func (l *Entries) Add(r Revocation) {
	for _, a := range arrays {
		if a.name == r.List {
			var entry Entry
			array, id := a.locate(l, &entry)
			entry.set(id, r)
			*array = append(*array, entry)
		}
	}
}

// All yields the entries of every array.
func (l *Entries) All() iter.Seq[Revocation] {
	return func(yield func(Revocation) bool) {
		var entry Entry
		for _, a := range arrays {
			array, id := a.locate(l, &entry)
			for _, entry = range *array {
				if !yield(entry.get(a.name, id)) {
					return
				}
			}
		}
	}
}

// AppliesTo reports whether a verifier that holds that version may take l: never backwards, never over a gap.
// Only a full list can be a verifier's first.
func (l *List) AppliesTo(held int64) bool {
	return held <= l.Version && (l.Since == nil || *l.Since <= held)
}

func (l *List) typ() string {
	if l.Since != nil {
		return typDelta
	}
	return typFullList
}

type listClaims struct {
	Issuer    string `json:"iss"`
	IssuedAt  int64  `json:"iat"`
	ExpiresAt int64  `json:"exp"`
	Version   int64  `json:"version"`
	Digest    string `json:"digest"`
}

// Sign returns the signed document, valid from l.IssuedAt to l.ExpiresAt.
func (l List) Sign(root Signer) ([]byte, error) {
	l.Signature = ""
	body, err := strictjson.Canonical(l)
	if err != nil {
		return nil, err
	}
	end, err := l.signedEnd(jose.Digest(body), root)
	if err != nil {
		return nil, err
	}
	return append(body[:len(body)-1], end...), nil
}

// signedEnd returns what takes the place of the closing brace of a body with that digest.
func (l *List) signedEnd(digest string, root Signer) (string, error) {
	signature, err := root.SignJWT(jose.Header{Typ: l.typ(), Kid: root.Public.Thumbprint()},
		listClaims{Issuer: l.Issuer, IssuedAt: l.IssuedAt.Unix(), ExpiresAt: l.ExpiresAt.Unix(), Version: l.Version, Digest: digest})
	return `,"signature":"` + signature + `"}`, err
}

// VerifyList checks a full list or a delta: its signature, then its expiry. A refusal is an *Error.
// With ListExpired, and with no other refusal, it also returns the list.
func (t Trust) VerifyList(document []byte, now time.Time) (*List, error) {
	var list List
	if err := strictjson.Unmarshal(document, &list); err != nil {
		return nil, refuse(SignatureInvalid, "it is not a revocation list: %v", err)
	}
	body, err := strictjson.CanonicalWithout(document, "signature")
	if err != nil {
		return nil, refuse(SignatureInvalid, "it is not a revocation list: %v", err)
	}
	return t.checkList(list, jose.Digest(body), now)
}

// checkList is VerifyList for a list that has been read, and whose canonical form has that digest.
func (t Trust) checkList(list List, digest string, now time.Time) (*List, error) {
	var claims listClaims
	kid, err := t.open(list.Signature, PurposeRoot, &claims, list.typ())
	if err != nil {
		return nil, err
	}
	if digest != claims.Digest || claims.Version != list.Version || claims.Issuer != list.Issuer {
		return nil, refuse(SignatureInvalid, "the list does not match its signature: it was changed after signing")
	}
	list.KeyID, list.IssuedAt, list.ExpiresAt = kid, time.Unix(claims.IssuedAt, 0).UTC(), time.Unix(claims.ExpiresAt, 0).UTC()
	if !now.Before(list.ExpiresAt) {
		return &list, refuse(ListExpired, "the revocation list expired at %s: fetch a current one", stamp(list.ExpiresAt))
	}
	return &list, nil
}

// open checks one of the registry's JWTs, reads its claims and returns the signing key's id.
func (t Trust) open(compact string, purpose Purpose, claims any, types ...string) (string, error) {
	jwt, err := jose.ParseJWT(compact)
	if err != nil {
		return "", refuse(SignatureInvalid, "%v", err)
	}
	if !slices.Contains(types, jwt.Header.Typ) {
		return "", refuse(SignatureInvalid, "the JWT's typ is %.40q, and must be %s", jwt.Header.Typ, strings.Join(types, " or "))
	}
	if jwt.Header.JWK != nil || jwt.Header.Kid == "" {
		return "", refuse(SignatureInvalid, "the JWT must name a signing key by kid, and carry no key of its own")
	}
	key, err := t.signingKey(jwt.Header.Kid, purpose)
	if err != nil {
		return "", err
	}
	if err := jwt.Verify(key); err != nil {
		return "", refuse(SignatureInvalid, "%v", err)
	}
	if err := strictjson.Unmarshal(jwt.Payload, claims); err != nil {
		return "", refuse(SignatureInvalid, "in the JWT's claims, %v", err)
	}
	return jwt.Header.Kid, nil
}
