//go:build deploy

package deploy_test

import (
	"encoding/json"
	"path/filepath"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/test/harness"
)

func TestKubernetes(t *testing.T) {
	c := startCluster(t)
	// Pod Security refuses only pods. Of a Deployment's or a Job's template it warns.
	c.run(t, `kubectl create namespace agents
		kubectl label namespace agents pod-security.kubernetes.io/enforce=restricted pod-security.kubernetes.io/warn=restricted`)
	t.Run("manifests", c.testManifests)
	t.Run("joining", c.testJoining)
}

func (c cluster) testManifests(t *testing.T) {
	const strictly = " --validate=strict --warnings-as-errors"
	c.run(t, `kubectl create -f "$DEPLOY/kubernetes/migrate.yaml"`+strictly)
	c.run(t, `sed /REGISTRY_EXISTING/d "$DEPLOY/kubernetes/registry.yaml" | kubectl apply -f -`+strictly)
	c.run(t, `kubectl apply -f "$DEPLOY/kubernetes/registry.yaml"`+strictly)
	// Both files name one pod, and the second uses the service account of the first.
	c.run(t, `kubectl create -f "$DEPLOY/agents/pod.yaml"`+strictly)
	c.run(t, "kubectl delete pod billing")
	c.run(t, `kubectl create --dry-run=server -f "$DEPLOY/agents/pod-sidecar.yaml"`+strictly)

	// These show that the server does make the checks which the files have passed.
	c.refused(t, `sed s/fsGroup/fsGruop/ "$DEPLOY/agents/pod-sidecar.yaml" | kubectl create -f -`+strictly, "unknown field")
	c.refused(t, `sed /seccompProfile/d "$DEPLOY/kubernetes/migrate.yaml" | kubectl create -f -`+strictly, "PodSecurity")
}

// podToken makes pod.yaml's pod in a new namespace, and returns the file of a token such as its kubelet would ask for.
func (c cluster) podToken(t *testing.T, namespace, audience string) string {
	c.run(t, "namespace="+namespace+" audience="+audience+`
		kubectl create namespace $namespace
		sed "s/namespace: agents/namespace: $namespace/" "$DEPLOY/agents/pod.yaml" | kubectl create -f -
		kubectl create token billing --namespace $namespace --audience $audience --duration 600s \
			--bound-object-kind Pod --bound-object-name billing >$namespace.jwt`)
	return namespace + ".jwt"
}

func (c cluster) testJoining(t *testing.T) {
	var discovery struct{ Issuer string }
	ok(t, json.Unmarshal([]byte(c.run(t, "kubectl get --raw /.well-known/openid-configuration")), &discovery))
	c.run(t, `kubectl get --raw /openid/v1/jwks >jwks.json
		kubectl create serviceaccount registry
		kubectl create token registry >registry.jwt`)
	r := harness.Serve(t, t.TempDir(), "--issuer-token-file", discovery.Issuer+"="+filepath.Join(c.dir, "registry.jwt"))
	ours := c.podToken(t, "ours", r.URL)
	theirs := c.podToken(t, "theirs", r.URL)
	pod := here(c.dir,
		"PATH="+filepath.Dir(harness.Program(t, "registryctl")),
		"REGISTRY_URL="+r.URL,
		"REGISTRY_DATA_DIR="+t.TempDir())
	admin := func(line string) string { return harness.Run(t, c.dir, r.Ctl(t, strings.Fields(line)...)) }

	for rule, keys := range map[string]string{"pasted": "--jwks jwks.json", "fetched": "--issuer-ca ca.crt"} {
		admin("trust add " + rule + " --preset kubernetes --namespace ours --issuer " + discovery.Issuer + " " + keys)
		join := "registryctl agents join --rule " + rule + " --identity-token-file "
		id := pod.run(t, join+ours+" --key "+rule+".pem")
		if !strings.HasPrefix(id, rule+".ours.billing@") {
			t.Errorf("the pod joined under %s as %q", rule, id)
		}
		pod.run(t, getToken+" --agent "+id+" --key "+rule+".pem >token; registryctl verify token")
		pod.refused(t, join+theirs+" --key theirs.pem", "the identity token is refused")
		why, _ := r.Ctl(t, "trust", "test", rule, "--token-file", filepath.Join(c.dir, theirs)).CombinedOutput()
		if !strings.Contains(string(why), "/kubernetes.io/namespace") {
			t.Errorf("the other pod should be refused for its namespace: %s", why)
		}
	}
}
