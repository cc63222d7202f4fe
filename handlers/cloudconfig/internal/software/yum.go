package software

import (
	"cmp"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

// Yum returns the module for rpm repositories.
func Yum(work *Work) module.Module {
	return module.New(shape.Keys{"yum_repos": shape.MapOf(shape.MapOf(shape.OneOrMore(shape.Text))), "yum_repo_dir": shape.Text}, dispatch.Late, work.readYum)
}

type yumRepo struct {
	at          document.Value
	id, content string
	hasPassword bool
}

func (work *Work) readYum(doc document.Fields) module.Config {
	v, dir := doc.Get("yum_repos"), doc.Get("yum_repo_dir").RootPath()
	var repos []yumRepo
	for _, repo := range v.Entries() {
		id := repo.Key.Piece(strings.ReplaceAll(repo.Key.Text(), " ", "-")).Word("a repository id", "_.:-")
		options, seen := readYumOptions(repo.Val)
		if !seen["baseurl"] && !seen["metalink"] && !seen["mirrorlist"] && (repo.Val.IsMap() || !repo.Val.Given()) {
			repo.Val.Fail("needs one of the keys baseurl, metalink and mirrorlist")
		}
		repos = append(repos, yumRepo{repo.Val, id, "[" + id + "]\n" + options, seen["password"] || seen["proxy_password"]})
	}
	if len(repos) == 0 {
		return nil
	}
	return module.PlanFunc(func(p *module.Plan) { work.planYum(p, v, dir, repos) })
}

// readYumOptions returns the lines of a repository, and the names of its options.
func readYumOptions(v document.Value) (text string, seen map[string]bool) {
	var lines []string
	seen = map[string]bool{}
	for _, layer := range v.Layers() {
		own := map[string]bool{}
		for _, kv := range layer.Entries() {
			name := strings.ToLower(strings.ReplaceAll(kv.Key.Word("an option", "_-"), "-", "_"))
			if own[name] {
				kv.Key.Fail("is given twice, in two spellings; keep one")
			}
			if kv.Val.Given() {
				own[name], seen[name], lines = true, true, append(lines, name+"="+readYumValue(kv.Val))
			}
		}
	}
	return textedit.SetLines("", textedit.VariableName, lines...), seen
}

func (work *Work) planYum(p *module.Plan, v document.Value, dir string, repos []yumRepo) {
	if dir == "" && uses(p.Root, "zypper") {
		dir = "etc/zypp/repos.d"
	}
	dir = cmp.Or(dir, "etc/yum.repos.d")
	if !uses(p.Root, "dnf", "yum", "zypper") {
		p.Warn(v, "the root does not use dnf, yum or zypper, so nothing reads these files")
	}
	for _, repo := range repos {
		f := secretIfCredentials(provision.WholeFile(dir+"/"+repo.id+".repo", 0o644, repo.content), repo.content)
		if repo.hasPassword {
			f.Mode, f.Secret = 0o600, true
		}
		p.File(repo.at, privateIfSecret(f, repo.content))
		work.sources = append(work.sources, repo.content)
	}
}

func readYumValue(v document.Value) string {
	if on, isBool := v.AsBool(); isBool && v.Unquoted() {
		if on {
			return "1"
		}
		return "0"
	}
	return strings.Join(v.OneOrMore().Map(document.Value.OneLine), " ")
}
