// Command apidiff prints the incompatible changes between the public packages of two source trees.
// It is a module of its own, to keep its dependencies out of the project's.
//
// The stock command knows a type by the package that declares it. So it reports a type that moved behind
// an alias as changed, and never looks inside an internal type that an alias exports. This one runs the
// same comparison, after giving each such type its public name.
package main

import (
	"go/types"
	"log"
	"os"
	"regexp"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

const module = "github.com/agentroot/agentroot"

var (
	internal = regexp.MustCompile(`/internal(/|$)`)
	forTests = regexp.MustCompile(`^` + regexp.QuoteMeta(module) + `/(test|examples)(/|$)`)
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: apidiff OLD-TREE NEW-TREE")
	}
	before, after := load(os.Args[1]), load(os.Args[2])
	for _, old := range before.Packages {
		for _, name := range old.Scope().Names() {
			if !adopt(old, name) {
				continue
			}
			for _, current := range after.Packages {
				if current.Path() == old.Path() {
					adopt(current, name)
				}
			}
		}
	}
	if err := apidiff.ModuleChanges(before, after).TextIncompatible(os.Stdout, false); err != nil {
		log.Fatal(err)
	}
}

// load returns the packages of a tree that other programs may import.
func load(tree string) *apidiff.Module {
	var paths []string
	for _, pkg := range list(tree, packages.NeedName, "./...") {
		if pkg.Name != "main" && !internal.MatchString(pkg.PkgPath) && !forTests.MatchString(pkg.PkgPath) {
			paths = append(paths, pkg.PkgPath)
		}
	}
	if len(paths) == 0 {
		log.Fatalf("%s has no public package", tree)
	}
	public := &apidiff.Module{Path: module}
	for _, pkg := range list(tree, packages.NeedName|packages.NeedTypes, paths...) {
		public.Packages = append(public.Packages, pkg.Types)
	}
	return public
}

func list(tree string, mode packages.LoadMode, patterns ...string) []*packages.Package {
	found, err := packages.Load(&packages.Config{Dir: tree, Mode: mode}, patterns...)
	if err != nil {
		log.Fatal(err)
	}
	if packages.PrintErrors(found) > 0 {
		log.Fatalf("%s does not compile", tree)
	}
	return found
}

// adopt makes pkg.name the declared name of the internal type for which it is an alias, if it is one.
// It reports whether pkg.name is then the declared name of an exported type.
func adopt(pkg *types.Package, name string) bool {
	public, ok := pkg.Scope().Lookup(name).(*types.TypeName)
	if !ok || !public.Exported() {
		return false
	}
	named, ok := types.Unalias(public.Type()).(*types.Named)
	if !ok {
		return false
	}
	declared := named.Obj()
	if declared.Pkg() != nil && internal.MatchString(declared.Pkg().Path()) {
		// In place, so that every signature and field that uses the type sees the new name.
		*declared = *types.NewTypeName(declared.Pos(), pkg, name, declared.Type())
	}
	return declared.Pkg() == pkg && declared.Name() == name
}
