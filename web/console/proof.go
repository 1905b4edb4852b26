package console

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/api"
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
	if agent.Claims.RegistrySignature == "" {
		return proofView{Missing: "the key that signed this AID is revoked, and the AID was not signed again, so there is nothing to prove"}
	}
	key, err := c.registry.LogKey()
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
	if v.Size, err = checkProof(v.InclusionProof, key, agent.AID); err != nil {
		v.Fault = fmt.Sprintf("%v: run `registryctl log audit` to find what was altered", err)
	}
	return v
}

// checkProof returns the size of the tree that holds the AID.
func checkProof(proof api.InclusionProof, key string, aid []byte) (int64, error) {
	verifier, err := note.NewVerifier(key)
	if err != nil {
		return 0, err
	}
	checkpoint, err := note.Open([]byte(proof.Checkpoint), note.VerifierList(verifier))
	if err != nil {
		return 0, errors.New("the checkpoint lacks the log's signature")
	}
	_, body, _ := strings.Cut(checkpoint.Text, "\n")
	tree, err := tlog.ParseTree([]byte("go.sum database tree\n" + body)) // the same form, but for its first line
	if err != nil {
		return 0, err
	}
	path := make(tlog.RecordProof, len(proof.Hashes))
	for i, hash := range proof.Hashes {
		copy(path[i][:], hash)
	}
	if tlog.CheckRecord(path, tree.N, tree.Hash, proof.Index, tlog.RecordHash(proof.Leaf)) != nil {
		return 0, errors.New("the journal's entry is not the one that the checkpoint covers")
	}
	var leaf api.Leaf
	if strictjson.Unmarshal(proof.Leaf, &leaf) != nil || leaf.AIDHash != fmt.Sprintf("%x", sha256.Sum256(aid)) {
		return 0, errors.New("the stored AID is not the one that the log recorded")
	}
	return tree.N, nil
}
