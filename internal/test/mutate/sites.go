//go:build linux

package main

import (
	"go/ast"
	"go/types"
	"regexp"
	"slices"
	"strings"
)

// How a guard is switched off. The @ stands for its code, and the verb for its number.
const (
	dropError     = "guardValue[error](%d, @, nil)"
	dropSecond    = "guardPair(@)(%d)"
	dropReason    = `guardValue[string](%d, @, "")`
	dropStatus    = "guardValue[Status](%d, @, Good)"
	dropCondition = "guardValue(%d, bool(@), false)"
	skipStatement = "if !guardOff(%d) { @ }"
	skipCall      = "func() error { if guardOff(%d) { return nil }; return @ }()"
)

// What counts as a guard, by the name of the function that is called.
var (
	makesError  = regexp.MustCompile(`^(New|Errorf|malformedf|wrongType|damaged|tooFew|err[A-Z].*|.*Error)$`)
	checks      = regexp.MustCompile(`^((C|c|rec)heck.*|Authorize|Grant\.(Path|Type|Bundle))$`)
	notesError  = regexp.MustCompile(`^(fail|Fail|failFile|refuse|malformed|check.*)$`)
	flushesDisk = regexp.MustCompile(`^(Sync|Syncfs|Flush|flush)$`)
)

// deciders are the functions that decide trust without making an error
// themselves. Each of their ifs, cases and loops is a guard.
var deciders = strings.Fields(`
	layout.addsWriters layout.opensUp layout.within layout.protect layout.Unlimited layout.public rootfs.update
	state.BecomeInstance state.StartBundle dispatch.dates dispatch.recordDates dispatch.slot dispatch.withTimeout
	dispatch.settleFacts dispatch.checkAge dispatch.noteByHand dispatch.newSchedule dispatch.runJobStep boot.ranks boot.nothingIsDue
	verify.newKeyGroups signing.Reuse
	policy.with policy.tightenedBy policy.later policy.InRoot dispatch.countUnlimited dispatch.planRotation dispatch.judgeRotation
	dispatch.takeValues dispatch.find dispatch.onRecord dispatch.holdsFor dispatch.declarationFor dispatch.readUses dispatch.resolve
	vars.Check vars.padColons template.opensGap
	instance.withoutStored instance.withStored instance.update instance.newInstance instance.ranked instance.Enter
	layout.checkPolicies layout.checkPolicy layout.checkRotatedKeys policy.wayToRoot policy.fileWarnings policy.worldWritable
	network.limit network.allowed setup.beliefOf software.privateIfSecret software.hasToken
	keysource.keys keysource.pause keysource.runCommand keysource.Write envelope.openWith policy.files
	instance.DecideUpdate boot.mustRevert boot.compare layout.CanRestore layout.placeOf
	dispatch.planLeftovers dispatch.judgeLeftover dispatch.recordOf dispatch.planUndo dispatch.planAssets dispatch.closeUpdate
	setup.planSSHKeys setup.withSudo setup.planKeyWithdrawal setup.planInheritedNetwork setup.planFreshKeys`)

// A site is a piece of code, and what to wrap it in.
type site struct {
	node              ast.Node
	wrapper, function string
}

// findSites finds the guards of a file. They are each error that a function
// makes afresh and returns or stores, each call of a check, each problem that is noted, each
// reason or status that turns a signature down, each flush, and the branches of the deciders.
func findSites(file *ast.File, info *types.Info) (sites []site) {
	for _, decl := range file.Decls {
		f, ok := decl.(*ast.FuncDecl)
		if !ok || f.Body == nil {
			continue
		}
		add := func(node ast.Node, wrapper string) { sites = append(sites, site{node, wrapper, f.Name.Name}) }
		decides := slices.Contains(deciders, file.Name.Name+"."+f.Name.Name)
		var taken ast.Node // a call that is a guard as a whole statement
		ast.Inspect(f.Body, func(node ast.Node) bool {
			switch n := node.(type) {
			case *ast.IfStmt:
				if decides && !usesError(n.Cond, info) {
					add(n.Cond, dropCondition)
				}
			case *ast.RangeStmt:
				if decides {
					add(n, skipStatement)
				}
			case *ast.BlockStmt:
				findNotes(n.List, info, add)
			case *ast.CaseClause:
				for _, e := range n.List {
					if decides && types.Identical(types.Default(info.TypeOf(e)), types.Typ[types.Bool]) {
						add(e, dropCondition)
					}
				}
				findNotes(n.Body, info, add)
			case *ast.ExprStmt:
				taken = n.X
			case *ast.ReturnStmt:
				findRefusal(f, n, info, add)
			case *ast.KeyValueExpr:
				findStatus(n.Value, info, add)
			case *ast.AssignStmt:
				findStatus(n.Rhs[0], info, add)
				findStoredError(n.Rhs[len(n.Rhs)-1], info, add)
			case *ast.CallExpr:
				if n != taken {
					findCall(n, info, add)
				}
			}
			return true
		})
	}
	return sites
}

func findNotes(statements []ast.Stmt, info *types.Info, add func(ast.Node, string)) {
	for _, statement := range statements {
		if s, ok := statement.(*ast.ExprStmt); ok {
			if name := callee(s.X, info); notesError.MatchString(name) || flushesDisk.MatchString(name) {
				add(s, skipStatement)
			}
		}
	}
}

func findCall(call *ast.CallExpr, info *types.Info, add func(ast.Node, string)) {
	name, result := callee(call, info), info.TypeOf(call)
	pair, _ := result.(*types.Tuple)
	switch {
	case flushesDisk.MatchString(name) && isError(result):
		add(call, skipCall)
	case checks.MatchString(name) && isError(result):
		add(call, dropError)
	case checks.MatchString(name) && pair.Len() == 2 && isError(pair.At(1).Type()):
		add(call, dropSecond)
	}
}

func findRefusal(f *ast.FuncDecl, r *ast.ReturnStmt, info *types.Info, add func(ast.Node, string)) {
	if len(r.Results) == 0 {
		return
	}
	last := r.Results[len(r.Results)-1]
	value := info.Types[last]
	if types.Identical(value.Type, types.Typ[types.String]) && givesReasons(f) && (value.Value == nil || value.Value.String() != `""`) {
		add(last, dropReason)
	}
	errorType := types.Universe.Lookup("error").Type().Underlying().(*types.Interface)
	if value.IsNil() || !types.Implements(value.Type, errorType) || !returnsError(f, info) || usesError(last, info) || f.Name.Name == "Unwrap" {
		return
	}
	if _, isCall := last.(*ast.CallExpr); (!isCall || makesError.MatchString(callee(last, info))) && !makesError.MatchString(f.Name.Name) {
		add(last, dropError)
	}
}

// findStoredError finds an error that is assigned, to be returned or reported later.
func findStoredError(e ast.Expr, info *types.Info, add func(ast.Node, string)) {
	_, isName := e.(*ast.Ident)
	name := callee(e, info)
	if isError(info.TypeOf(e)) && !usesError(e, info) && (isName || name == "New" || name == "Errorf") {
		add(e, dropError)
	}
}

func findStatus(e ast.Expr, info *types.Info, add func(ast.Node, string)) {
	if id, ok := e.(*ast.Ident); ok && slices.Contains([]string{"Bad", "Malformed", "Ignored"}, id.Name) && info.Uses[id].Pkg().Name() == "verify" {
		add(id, dropStatus)
	}
}

// givesReasons reports whether a function says in words why something may not be, or else returns "".
func givesReasons(f *ast.FuncDecl) bool {
	return slices.Contains([]string{"entrySignatureObstacle", "rejects", "rsaWeakness", "weakness", "whyUnusable"}, f.Name.Name)
}

func returnsError(f *ast.FuncDecl, info *types.Info) bool {
	results := f.Type.Results
	return results != nil && isError(info.TypeOf(results.List[len(results.List)-1].Type))
}

func isError(t types.Type) bool { return types.Identical(t, types.Universe.Lookup("error").Type()) }

// usesError reports whether an expression holds a local error, and so only passes that on.
func usesError(e ast.Expr, info *types.Info) (found bool) {
	ast.Inspect(e, func(n ast.Node) bool {
		if id, ok := n.(*ast.Ident); ok {
			v, isVariable := info.Uses[id].(*types.Var)
			found = found || isVariable && isError(v.Type()) && v.Parent() != v.Pkg().Scope()
		}
		return true
	})
	return found
}

// callee returns the name of the function that an expression calls, if it is a call.
func callee(e ast.Expr, info *types.Info) string {
	call, ok := e.(*ast.CallExpr)
	if !ok {
		return ""
	}
	switch f := call.Fun.(type) {
	case *ast.Ident:
		return f.Name
	case *ast.SelectorExpr:
		if named, ok := info.TypeOf(f.X).(*types.Named); ok && named.Obj().Name() == "Grant" {
			return "Grant." + f.Sel.Name
		}
		return f.Sel.Name
	}
	return ""
}
