package document

import (
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/text/suggest"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// unknownKey reports a key that the mapping does not have. cloud-init ignores
// such a key, so it gets a warning, unless that would lose a setting: the key is
// a near miss, or would have restricted access in its right place.
func (p Pair) unknownKey(name string, here shape.Keys, atTop bool) {
	key := p.Key
	key.r.unknownKeys++
	if key.r.unknownKeys > maxUnknownKeys {
		key.Fail("the cloud-config has over %d unknown keys; remove them", maxUnknownKeys)
		return
	}
	known := here.Read()
	var place string
	switch {
	// In a user, these two are more likely misspelt than misplaced.
	case !atTop && key.r.top.Keys[name].IsRead() && name != "password" && name != "user":
		place = "is a key of the top level; remove its indentation"
	case atTop && name != "passwd" && key.r.top.Keys["user"].Keys[name].IsRead():
		place = "is a key of a user; indent it under an item of users"
	case atTop && key.r.top.Keys["write_files"].Item.Keys[name].IsRead():
		place = "is a key of a file; indent it under an item of write_files"
	}

	switch near := nearMiss(name, here.ActedOn()); {
	case strings.HasSuffix(key.Path, yamldoc.HiddenKey):
		key.Fail("is not a key; check the punctuation and quoting here")
	case name == "ssh_keys" && slices.Contains(known, "ssh_authorized_keys"):
		key.Fail("did you mean ssh_authorized_keys?")
	case place != "" && restrictsAccess(name, p.Val):
		key.Fail("%s", place)
	case place != "":
		key.Warn("is ignored here, as cloud-init ignores it; it %s", place)
	case near != "":
		key.Fail("did you mean %s?", near)
	case related(name, known) != "":
		key.Warn("is ignored, as cloud-init ignores it; did you mean %s?", related(name, known))
	case len(known) <= 10:
		key.Warn("is ignored, as cloud-init ignores it; the keys here are %s", strings.Join(known, ", "))
	default:
		key.Warn("is ignored, as cloud-init ignores it; check its spelling and indentation")
	}
}

// nearMiss returns the name that word is a misspelling of, if any. A short word
// has to be closer, or home would count as name.
func nearMiss(word string, names []string) string {
	if best := suggest.Closest(word, names); best != "" && len(word) >= 8 || suggest.Misspells(word, best) {
		return best
	}
	return ""
}

// restrictsAccess reports whether a key, in its right place, would have shut
// something that stays open without it.
func restrictsAccess(name string, v Value) bool {
	on, _ := v.AsBool()
	switch name {
	case "ssh_pwauth", "sudo", "allow_public_ssh_keys":
		return v.IsFalse()
	case "disable_root", "lock_passwd", "ssh_deletekeys", "disable_ec2_metadata":
		return on
	case "chpasswd":
		return v.IsMap() && slices.ContainsFunc(v.Pairs(), func(p yamldoc.Pair) bool {
			expires, _ := p.Value.AsBool()
			return p.Key.Is("expire") && expires
		})
	case "shell":
		return strings.HasSuffix(v.Raw(), "/nologin") || strings.HasSuffix(v.Raw(), "/false")
	case "disable_root_opts", "ssh_keys", "ca_certs", "expiredate", "inactive", "selinux_user", "permissions", "owner":
		return v.Given()
	}
	return false
}

// related returns a name that word is the start of, as home is of homedir, or
// that it holds, as username holds user.
func related(word string, names []string) string {
	word = strings.ToLower(word)
	if len(word) < 4 {
		return ""
	}
	if i := slices.IndexFunc(names, func(name string) bool { return strings.HasPrefix(name, word) || strings.Contains(word, name) }); i >= 0 {
		return names[i]
	}
	return ""
}

// checkLoss reports a scalar of which YAML took a part for its own syntax. The
// key is "" for an item of a list, where a comment alone is an item left out.
func checkLoss(v Value, key string) {
	const quote = "; put quotes around the whole value"
	s := orText(v)
	if !s.Text {
		return
	}
	isPassword := key == "password" || key == "plain_text_passwd"
	switch loss := v.Loss(); {
	case loss == yamldoc.LostBang:
		v.Fail("starts with !, which YAML drops" + quote)
	case loss == yamldoc.LostToAnchor:
		v.Fail("starts with &, so YAML reads it as an anchor with no value" + quote)
	case loss == yamldoc.LostToComment && key != "" && s.Item == nil && s.Keys == nil && s.Entry == nil:
		v.Fail("starts with #, so YAML reads it as a comment" + quote + ", or remove the key")
	case loss == yamldoc.CutInQuotes:
		v.Fail(`holds " #", where YAML starts a comment even between these quotes` + quote)
	case loss == yamldoc.MaybeCut && (isPassword || strings.Contains(v.Path, "chpasswd.list")):
		v.Warn(`YAML leaves out a first word that starts with &, and all after " #"; if that is part of the password, put quotes around it`)
	}
}
