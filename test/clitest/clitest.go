// Package clitest checks a program's grammar.
package clitest

import (
	"regexp"
	"strings"
	"testing"

	"github.com/alecthomas/kong"
)

var shellWord = regexp.MustCompile(`(?:'[^']*'|"[^"]*"|[^\s'"])+`)

// CheckExamples fails unless every command of grammar G has examples, and each parses as that command.
func CheckExamples[G any](t *testing.T, name string, options ...kong.Option) {
	t.Helper()
	for _, command := range kong.Must(new(G), options...).Model.Leaves(true) {
		for example := range strings.SplitSeq(command.Tag.Get("example"), "\n") {
			_, line, ok := strings.Cut(example, name+" ")
			if !ok {
				t.Errorf("%s needs an example tag, each line of which runs %s", command.Path(), name)
				continue
			}
			parsed, err := kong.Must(new(G), options...).Parse(arguments(line))
			if err != nil {
				t.Errorf("the example %q does not parse: %v", example, err)
			} else if got := parsed.Selected().Path(); got != command.Path() {
				t.Errorf("the example %q of %s runs %s", example, command.Path(), got)
			}
		}
	}
}

// arguments splits a command line, up to a pipe, a redirection, a comment or the end of a substitution.
func arguments(line string) (args []string) {
	for _, word := range shellWord.FindAllString(strings.TrimSuffix(line, ")"), -1) {
		if strings.ContainsAny(word[:1], "|<>#&") {
			break
		}
		args = append(args, strings.Trim(word, `'"`))
	}
	return args
}
