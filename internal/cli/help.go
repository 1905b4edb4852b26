package cli

import (
	"fmt"
	"strings"

	"github.com/alecthomas/kong"
)

func selected(ctx *kong.Context) *kong.Node {
	if node := ctx.Selected(); node != nil {
		return node
	}
	return ctx.Model.Node
}

func printHelp(options kong.HelpOptions, ctx *kong.Context) error {
	if err := kong.DefaultHelpPrinter(options, ctx); err != nil {
		return err
	}
	_, err := fmt.Fprintf(ctx.Stdout, "\nExamples:\n  %s\n", strings.Join(examples(selected(ctx)), "\n  "))
	return err
}

// examples returns a command's own examples, or the first of each of a group's first few commands.
func examples(node *kong.Node) []string {
	if node.Tag.Has("example") {
		return strings.Split(node.Tag.Get("example"), "\n")
	}
	var lines []string
	for _, child := range node.Children {
		if own := examples(child); len(own) > 0 && !child.Hidden && len(lines) < 4 {
			lines = append(lines, own[0])
		}
	}
	return lines
}
