//go:build linux

package source

import (
	"cmp"

	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// yamlMap is a YAML mapping. A key that it lacks reads as an absent value.
type yamlMap map[string]yamldoc.Value

func mapOf(v yamldoc.Value) yamlMap {
	m := yamlMap{}
	// The last of a repeated key wins: LXD appends the user's keys to its own.
	for _, pair := range v.PairsFunc(func(_, again yamldoc.Pair) { m[again.Key.Raw()] = again.Value }) {
		if key := pair.Key.Raw(); !m[key].Present() {
			m[key] = pair.Value
		}
	}
	return m
}

// parseYAML reads a platform's document, and passes each mistake in it to report.
func parseYAML(name, text string, report func(format string, args ...any)) yamldoc.Value {
	data, err := asUTF8(name, []byte(text))
	if err != nil {
		report("%v", err)
		return yamldoc.Value{}
	}
	return yamldoc.Parse(data, yamldoc.Limits{Indicators: 50_000, Expansion: metaLimit, Unsigned: true}, func(p yamldoc.Problem) {
		if p.Line == 0 {
			report("%s: %s", name, p.Message)
		} else {
			report("%s:%d: %s", name, p.Line, p.Message)
		}
	})
}

// yaml reads a document that is a mapping. Its mistakes are warnings.
func (d *description) yaml(name, text string) yamlMap { return mapOf(parseYAML(name, text, d.warn)) }

// textsIn returns a value's text, or all the texts inside a list or mapping.
// Platforms give SSH keys in each of these shapes.
func textsIn(v yamldoc.Value) (texts []string) {
	switch {
	case v.IsList():
		for _, item := range v.List() {
			texts = append(texts, textsIn(item)...)
		}
	case v.IsMap():
		for _, pair := range v.Pairs() {
			texts = append(texts, textsIn(pair.Value)...)
		}
	case v.Given():
		texts = []string{v.Text()}
	}
	return texts
}

// setMetaData reads the keys that NoCloud's meta-data shares with others.
func (d *description) setMetaData(meta yamlMap) {
	if d.wants(Hostname) {
		d.setHostname(cmp.Or(meta["local-hostname"].Text(), meta["local_hostname"].Text(), meta["hostname"].Text()))
	}
	if d.wants(SSHKeys) {
		for _, key := range []string{"public-keys", "public_keys", "public-keys-data", "public_keys_data"} {
			d.addKeys(textsIn(meta[key])...)
		}
	}
	if d.wants(Facts) {
		d.setPlace(meta["region"].Text(), cmp.Or(meta["availability-zone"].Text(), meta["availability_zone"].Text()))
		d.setCloud(meta["cloud-name"].Text())
		d.addPrivate(meta["local-ipv4"].Text())
		d.addPublic(meta["public-ipv4"].Text())
	}
}
