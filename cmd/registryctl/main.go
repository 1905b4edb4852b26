// Command registryctl is the registry's command line, for operators, agents and users.
package main

import (
	"os"

	"github.com/alecthomas/kong"

	"github.com/agentroot/agentroot/internal/cli"
)

// grammar has a line for each command or group. A command's Run takes a context.Context, the *app and,
// if it starts by needing the registry, the *connection.
type grammar struct {
	App app `embed:"" group:"Flags of every command:"`

	Login       loginCmd       `cmd:"" help:"Sign in with your company's login." example:"registryctl login --url https://registry.example.com\nregistryctl login --rule admins --no-browser --port 8421"`
	Logout      logoutCmd      `cmd:"" help:"End your login." example:"registryctl logout"`
	Keygen      keygenCmd      `cmd:"" help:"Make a key pair for an agent." example:"registryctl keygen --out agent.pem\nregistryctl keygen --out agent.pem --algorithm ecdsa-p256"`
	Agents      agentsCmd      `cmd:"" help:"Register, find and manage agents."`
	Token       tokenCmd       `cmd:"" help:"Get a token as an agent." example:"registryctl token --agent billing-bot --key agent.pem --audience https://tools.example.com"`
	Certificate certificateCmd `cmd:"" help:"Get an X.509 certificate as an agent." example:"registryctl certificate --agent billing-bot --key agent.pem --out cert.pem"`
	Verify      verifyCmd      `cmd:"" help:"Check an AID, a record, a token, a certificate, a delegation or a revocation list." example:"registryctl verify aid.json\nregistryctl verify token.jwt --audience https://tools.example.com\nregistryctl verify aid.json --jwks jwks.json --revocations revocations.json"`
	Revoke      revokeCmd      `cmd:"" help:"Revoke agents, a workload, a key, a token, a session, a delegation or a user." example:"registryctl revoke agent billing-bot --reason private_key_compromise\nregistryctl revoke token token.jwt\nregistryctl revoke agent-key agent.pub\nregistryctl revoke agents --prefix staging- --dry-run"`
	Revocations revocationsCmd `cmd:"" help:"Show, follow or save the revocation list."`
	Keys        keysCmd        `cmd:"" help:"Manage the registry's signing keys."`
	CA          caCmd          `cmd:"" name:"ca" help:"Manage the certificate authority."`
	Credentials credentialsCmd `cmd:"" help:"Manage who may call the registry."`
	Trust       trustCmd       `cmd:"" help:"Say which outside issuers may vouch for agents and people."`
	Users       usersCmd       `cmd:"" help:"Enrol the people for whom agents act."`
	Delegations delegationsCmd `cmd:"" help:"Let an agent act for a person, within limits."`
	PEAC        peacCmd        `cmd:"" name:"peac" help:"Sign a request as an agent, or verify one as a publisher."`
	AAP         aapCmd         `cmd:"" name:"aap" help:"Attest an agent by the Agent Attestation Protocol."`
	Log         logCmd         `cmd:"" help:"Check the transparency log."`
	Console     consoleCmd     `cmd:"" help:"Print a one-time link that signs a browser in to the console." example:"registryctl console\nregistryctl console --json"`
	Audit       auditCmd       `cmd:"" help:"Show who did what." example:"registryctl audit --agent billing-bot\nregistryctl audit --since 24h --limit 0 --json\nregistryctl audit --follow --state trail.state >> trail.jsonl"`
	Status      statusCmd      `cmd:"" help:"Show the registry's health and counts." example:"registryctl status"`
	Completion  cli.Completion `cmd:"" help:"Print a shell's completion script." example:"source <(registryctl completion bash)\nregistryctl completion fish | source"`
}

func main() {
	var g grammar
	os.Exit(cli.Run("registryctl", "Operate an agentroot registry, or use one as an agent.", &g, kong.Bind(&g.App), kong.BindToProvider(g.App.connect)))
}
