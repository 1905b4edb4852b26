//go:build deploy

package deploy_test

import (
	"crypto/rand"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/test/harness"
)

const kubernetesVersion = "1.34.3"

// A cluster is a Kubernetes API server. It has no nodes and no controllers, so no pod ever runs.
type cluster struct {
	shell        // in which kubectl is the cluster's admin, and $DEPLOY is our directory of files
	dir   string // the shell's, with the server's CA in ca.crt
}

func startCluster(t *testing.T) cluster {
	address := harness.FreeAddress(t)
	_, port, _ := net.SplitHostPort(address)
	c := cluster{dir: t.TempDir()}
	path := []string{
		filepath.Join(harness.CondaForge(t, "etcd=3.4.16"), "bin"),
		filepath.Join(harness.CondaForge(t, "kubernetes-server="+kubernetesVersion), "bin"),
		filepath.Join(harness.CondaForge(t, "kubernetes-client="+kubernetesVersion), "bin"),
		os.Getenv("PATH"),
	}
	c.shell = here(c.dir,
		"PATH="+strings.Join(path, ":"),
		"HOME="+c.dir,
		"KUBECONFIG="+filepath.Join(c.dir, "kubeconfig"), // never the user's own cluster
		"DEPLOY="+filepath.Join(checkout, "deploy"),
		"ETCD=http://"+harness.FreeAddress(t),
		"PEER=http://"+harness.FreeAddress(t),
		"SERVER=https://"+address,
		"PORT="+port,
		"ADMIN_TOKEN="+rand.Text())

	c.start(t, `etcd --listen-client-urls "$ETCD" --advertise-client-urls "$ETCD" \
		--listen-peer-urls "$PEER" --initial-advertise-peer-urls "$PEER" --initial-cluster "default=$PEER"`)
	c.run(t, `openssl genrsa -out accounts.key 2048
		echo "$ADMIN_TOKEN,admin,admin,system:masters" >tokens.csv`)
	// The endpoint reconciler refuses a loopback address.
	c.start(t, `kube-apiserver --etcd-servers "$ETCD" --cert-dir . \
		--bind-address 127.0.0.1 --advertise-address 127.0.0.1 --secure-port "$PORT" --endpoint-reconciler-type none \
		--authorization-mode RBAC --token-auth-file tokens.csv --service-cluster-ip-range 10.96.0.0/24 \
		--service-account-issuer "$SERVER" \
		--service-account-key-file accounts.key --service-account-signing-key-file accounts.key`).AwaitListener(t, address)
	c.await(t, `cp apiserver.crt ca.crt
		kubectl config set-cluster test --server "$SERVER" --certificate-authority ca.crt
		kubectl config set-credentials admin --token "$ADMIN_TOKEN"
		kubectl config set-context test --cluster test --user admin --namespace agents
		kubectl config use-context test
		kubectl get --raw /readyz`)
	return c
}
