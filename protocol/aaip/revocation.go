package aaip

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"regexp"

	"github.com/agentroot/agentroot/protocol/aip"
)

var plainID = regexp.MustCompile(`^[A-Za-z0-9_-]{1,80}$`)

// ListedID returns a delegation's id as tokens and the revocation list carry it. Issuers choose ids and the
// list is public, so one that is long, or could be an address, becomes "sha256_" and its hash. That stays as it is.
func ListedID(id string) string {
	if plainID.MatchString(id) {
		return id
	}
	return fmt.Sprintf("sha256_%x", sha256.Sum256([]byte(id)))
}

// CheckRevocation refuses a delegation that is revoked, or whose issuer is. userRef is empty for one who is not enrolled.
func (d *Delegation) CheckRevocation(revocations *aip.Revocations, userRef string) error {
	err := revocations.CheckDelegation(ListedID(d.ID), userRef)
	if e, ok := errors.AsType[*aip.Error](err); ok {
		return about(d.ID, refuse(DelegationRevoked, "%s", e.Detail))
	}
	return err
}
