package cloudconfig

import (
	"cmp"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

func yumModule() module {
	return module{keys{"yum_repos": mapOf(mapOf(oneOrMore(aText))), "yum_repo_dir": aText}, dispatch.Late, readYum}
}

type yumRepos struct {
	at    value
	dir   string
	repos []yumRepo
}

type yumRepo struct {
	at          value
	id, content string
	hasPassword bool
}

func readYum(doc fields) config {
	c := yumRepos{at: doc.get("yum_repos"), dir: doc.get("yum_repo_dir").rootPath()}
	for _, repo := range c.at.pairs() {
		id := repo.key.part(strings.ReplaceAll(repo.key.Text(), " ", "-")).Word("a repository id", "_.:-")
		options, seen := readYumOptions(repo.val)
		if !seen["baseurl"] && !seen["metalink"] && !seen["mirrorlist"] && (repo.val.IsMap() || !repo.val.Given()) {
			repo.val.Fail("needs one of the keys baseurl, metalink and mirrorlist")
		}
		c.repos = append(c.repos, yumRepo{repo.val, id, "[" + id + "]\n" + options, seen["password"] || seen["proxy_password"]})
	}
	if len(c.repos) == 0 {
		return nil
	}
	return c
}

// readYumOptions returns the lines of a repository, and the names of its options.
func readYumOptions(v value) (text string, seen map[string]bool) {
	var lines []string
	seen = map[string]bool{}
	for _, layer := range v.layers() {
		own := map[string]bool{}
		for _, kv := range layer.pairs() {
			name := strings.ToLower(strings.ReplaceAll(kv.key.Word("an option", "_-"), "-", "_"))
			if own[name] {
				kv.key.Fail("is given twice, in two spellings; keep one")
			}
			if kv.val.Given() {
				own[name], seen[name], lines = true, true, append(lines, name+"="+kv.val.yumValue())
			}
		}
	}
	return textedit.SetLines("", textedit.VariableName, lines...), seen
}

func (c yumRepos) plan(p *planner) {
	dir := cmp.Or(c.dir, "etc/yum.repos.d")
	if c.dir == "" && p.software.uses("zypper") {
		dir = "etc/zypp/repos.d"
	}
	if !p.software.uses("dnf", "yum", "zypper") {
		p.warn(c.at, "the root does not use dnf, yum or zypper, so nothing reads these files")
	}
	for _, repo := range c.repos {
		f := secretIfCredentials(provision.WholeFile(dir+"/"+repo.id+".repo", 0o644, repo.content), repo.content)
		if repo.hasPassword || len(urlsWithLogins(repo.content)) > 0 {
			f.Mode, f.Secret = 0o600, true
		}
		p.file(repo.at, f)
		p.software.sources = append(p.software.sources, repo.content)
	}
}

func (v value) yumValue() string {
	if on, isBool := v.AsBool(); isBool && v.Unquoted() {
		if on {
			return "1"
		}
		return "0"
	}
	var words []string
	for _, item := range v.oneOrMore() {
		words = append(words, item.OneLine())
	}
	return strings.Join(words, " ")
}
