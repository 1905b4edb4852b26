// Command share runs a command, such as go test, whose test processes all use one PostgreSQL server.
package main

import (
	"errors"
	"log"
	"os"
	"os/exec"

	"github.com/agentroot/agentroot/test/pgtest"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) < 2 {
		log.Fatal("usage: share go test PACKAGES")
	}
	server, err := pgtest.Start()
	if err != nil {
		log.Fatal(err)
	}
	cmd := exec.Command(os.Args[1], os.Args[2:]...)
	cmd.Env = append(os.Environ(), server.Env())
	cmd.Stdout = os.Stdout
	cmd.Stderr = os.Stderr
	if err := errors.Join(cmd.Run(), server.Stop()); err != nil {
		log.Fatal(err)
	}
}
