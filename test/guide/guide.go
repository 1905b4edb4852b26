// Package guide reads a page of the manual as steps that a test can run.
package guide

import (
	"fmt"
	"regexp"
	"strings"
)

// A Step is a block of commands, and the lines that the page says it prints.
type Step struct {
	Commands string
	Prints   []string // … stands for any text
}

var block = regexp.MustCompile("(?s)```sh\n(.*?)```\n(?:\n```text\n(.*?)\n```)?")

// Steps returns the page's sh blocks. A text block that directly follows one is part of what it prints.
func Steps(page string) (steps []Step) {
	for _, match := range block.FindAllStringSubmatch(page, -1) {
		step := Step{Commands: match[1]}
		if match[2] != "" {
			step.Prints = strings.Split(match[2], "\n")
		}
		steps = append(steps, step)
	}
	return steps
}

const marker = "--- next step ---"

// Script returns a bash script that runs the steps in one shell, up to the first failure.
func Script(steps []Step) string {
	script := "set -e -o pipefail\nexec 2>&1\n"
	for _, step := range steps {
		script += step.Commands + "(exit $?)\n" // set -e passes over a failure before &&
		script += "echo '" + marker + "'\n"
	}
	return script
}

// Check holds what a Script printed to the page: every step has run, and has printed its lines in their order.
func Check(steps []Step, output string) error {
	for _, step := range steps {
		printed, rest, finished := strings.Cut(output, marker)
		if !finished {
			return fmt.Errorf("this step failed:\n%s\nIt printed:\n%s", step.Commands, printed)
		}
		lines := strings.ReplaceAll(regexp.QuoteMeta(strings.Join(step.Prints, "\n")), "…", ".*")
		if !regexp.MustCompile("(?m)^" + strings.ReplaceAll(lines, "\n", "(?s:.*)^")).MatchString(printed) {
			return fmt.Errorf("this step:\n%s\nshould print:\n%s\nIt printed:\n%s", step.Commands, strings.Join(step.Prints, "\n"), printed)
		}
		output = rest
	}
	return nil
}
