// Package facts names what a machine may tell templates and scripts about
// itself, and says which values are safe to put into them.
//
// Nobody signs a fact. So a value is held to a few characters that mean nothing
// to YAML or to a shell, and that cannot add a segment to a path.
package facts

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"slices"
	"strings"
)

// The names. Where cloud-init has a fact under v1, it has the same name here.
const (
	InstanceID    = "instance_id"
	Hostname      = "hostname"       // as the platform gives it, perhaps with a domain
	LocalHostname = "local_hostname" // its first label
	Platform      = "platform"
	CloudName     = "cloud_name"
	Region        = "region"
	Zone          = "availability_zone"
	LocalIPv4     = "local_ipv4"
	PublicIPv4    = "public_ipv4"
	IPv6          = "ipv6"
	Distro        = "distro"
	DistroRelease = "distro_release"
	DistroVersion = "distro_version"
	Machine       = "machine" // the processor's architecture, as uname gives it
)

// Rule describes the values that [Valid] accepts.
const Rule = `at most 255 letters, digits and ". _ : -", with a letter or digit first, no ":" last and no ".."`

// Examples returns a likely value of every fact.
func Examples() map[string]string {
	return map[string]string{
		InstanceID: "i-0123456789", Hostname: "web-1.example.org", LocalHostname: "web-1", Platform: "ec2", CloudName: "aws",
		Region: "eu-west-1", Zone: "eu-west-1a", LocalIPv4: "192.0.2.10", PublicIPv4: "198.51.100.10", IPv6: "2001:db8::10",
		Distro: "debian", DistroRelease: "trixie", DistroVersion: "13", Machine: "x86_64",
	}
}

// Names returns the name of every fact.
func Names() []string {
	return []string{
		InstanceID, Hostname, LocalHostname, Platform, CloudName, Region, Zone,
		LocalIPv4, PublicIPv4, IPv6, Distro, DistroRelease, DistroVersion, Machine,
	}
}

// Known reports whether there is a fact of that name.
func Known(name string) bool { return slices.Contains(Names(), name) }

// Valid reports whether a value keeps the [Rule].
func Valid(value string) bool {
	return value != "" && len(value) <= 255 && OnlyFactCharacters(value) &&
		!strings.ContainsAny(value[:1], "._:-") && !strings.HasSuffix(value, ":") && !strings.Contains(value, "..")
}

// OnlyFactCharacters reports whether each character of a text could stand in a fact.
func OnlyFactCharacters(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && !strings.ContainsRune("._:-", r)
	})
}

// Merge returns the facts of all the sets, where a later set wins. A set that
// has only one of the two host names gets the other from it.
func Merge(sets ...map[string]string) map[string]string {
	merged := map[string]string{}
	for _, set := range sets {
		if name := cmp.Or(set[Hostname], set[LocalHostname]); name != "" {
			merged[Hostname] = name
			merged[LocalHostname], _, _ = strings.Cut(name, ".")
		}
		for name, value := range set {
			if value != "" && Known(name) {
				merged[name] = value
			}
		}
	}
	return merged
}

// OfRoot returns the facts that a root's os-release holds.
func OfRoot(root fs.FS) map[string]string {
	release, _ := OSRelease(func(name string) ([]byte, error) { return fs.ReadFile(root, name) })
	return map[string]string{Distro: release["ID"], DistroRelease: release["VERSION_CODENAME"], DistroVersion: release["VERSION_ID"]}
}

// OSRelease returns the variables of a root's os-release.
func OSRelease(readFile func(name string) ([]byte, error)) (map[string]string, error) {
	data, err := readFile("etc/os-release")
	if len(data) == 0 {
		data, err = readFile("usr/lib/os-release")
	}
	variables := map[string]string{}
	for line := range strings.Lines(string(data)) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), "="); ok {
			variables[name] = strings.Trim(value, `"'`)
		}
	}
	return variables, err
}

// Environment returns the facts as TEXTAR_FACT_NAME=value.
func Environment(facts map[string]string) (env []string) {
	for _, name := range Names() {
		if facts[name] != "" {
			env = append(env, "TEXTAR_FACT_"+strings.ToUpper(name)+"="+facts[name])
		}
	}
	return env
}

// SafeForm returns a value as it is if it is empty or keeps the [Rule]. Otherwise it
// returns one that does: the value's letters and digits, and a digest to tell it from others.
func SafeForm(value string) string {
	if value == "" || Valid(value) {
		return value
	}
	words := strings.FieldsFunc(value, func(r rune) bool { return !Valid(string(r)) })
	digest := sha256.Sum256([]byte(value))
	return strings.TrimPrefix(fmt.Sprintf("%.200s-%x", strings.Join(words, "-"), digest[:6]), "-")
}
