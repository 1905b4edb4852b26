package cli

import (
	"embed"
	"slices"
	"strings"
	"text/template"

	"github.com/alecthomas/kong"
)

//go:embed completion
var scripts embed.FS

// Completion is the command that prints a shell's completion script, made from the grammar.
type Completion struct {
	Shell string `arg:"" enum:"bash,zsh,fish" help:"bash, zsh or fish."`
}

// place is what may be typed after a sequence of commands. With no Words, it is a file's name.
type place struct {
	Path         string
	Words, Flags []string
	Choices      map[string][]string // for each flag that takes a value; empty for any value
}

// Run prints the script.
func (c *Completion) Run(ctx *kong.Context) error {
	script, err := template.New(c.Shell).Funcs(template.FuncMap{
		"join": func(words []string) string { return strings.Join(words, " ") },
	}).ParseFS(scripts, "completion/"+c.Shell)
	if err != nil {
		return err
	}
	return script.Execute(ctx.Stdout, struct {
		Name   string
		Places []place
	}{ctx.Model.Name, places(ctx.Model.Node, ctx.Model.Name)})
}

func places(node *kong.Node, path string) []place {
	here := place{Path: path, Choices: map[string][]string{}}
	for _, flag := range slices.Concat(node.AllFlags(true)...) {
		here.Flags = append(here.Flags, "--"+flag.Name)
		if !flag.IsBool() {
			here.Choices["--"+flag.Name] = choices(flag.Value)
		}
	}
	if len(node.Positional) > 0 {
		here.Words = choices(node.Positional[0])
	}
	var below []place
	for _, child := range node.Children {
		if !child.Hidden {
			here.Words = append(here.Words, child.Name)
			below = append(below, places(child, path+" "+child.Name)...)
		}
	}
	return append([]place{here}, below...)
}

func choices(value *kong.Value) []string {
	return strings.Fields(strings.ReplaceAll(value.Enum, ",", " "))
}
