//go:build linux

package source

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"net/http"
	"path"
	"slices"
	"strings"
	"time"
)

const (
	gceInstance = "/computeMetadata/v1/instance/"
	gceProject  = "/computeMetadata/v1/project/"
)

type gce struct{ *service }

func onGCE(m *Machine) bool {
	return m.dmi("product_name") == "Google Compute Engine" || strings.HasPrefix(m.dmi("product_serial"), "GoogleCloud-")
}

func newGCE(s *service) provider {
	s.header = http.Header{"Metadata-Flavor": {"Google"}}
	return gce{s}
}

func (g gce) InstanceID(ctx context.Context) (string, error) { return g.readID(ctx, gceInstance+"id") }

// UserData honours user-data-encoding, since an attribute can hold only text.
func (g gce) UserData(ctx context.Context) ([]byte, error) {
	data, err := g.read(ctx, gceInstance+"attributes/user-data", encodedSize(g.m.MaxSize))
	if err != nil || len(data) == 0 {
		return g.m.withinLimit(nil, err)
	}
	encoding, err := g.attribute(ctx, gceInstance, "user-data-encoding")
	switch {
	case err != nil:
		return nil, err
	case encoding == "base64":
		return g.m.decodeBase64(data, nil)
	case encoding != "":
		g.m.logf("%s: user-data-encoding is ignored, as it is not base64", g.Name())
	}
	return g.m.withinLimit(data, nil)
}

// attribute returns "" for one that is not set.
func (g gce) attribute(ctx context.Context, owner, name string) (string, error) {
	data, err := g.read(ctx, owner+"attributes/"+name, metaLimit)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	return strings.TrimSpace(string(data)), err
}

func (g gce) describe(ctx context.Context, d *description) {
	get := func(parts Parts, name string) string { return d.text(ctx, parts, g.read, gceInstance+name) }
	// The whole name is often longer than the kernel allows.
	name, _, _ := strings.Cut(get(Hostname, "hostname"), ".")
	d.setHostname(name)
	if zone := get(Facts, "zone"); zone != "" {
		d.setPlace(beforeLast(path.Base(zone)), path.Base(zone))
	}
	d.addPrivate(get(Facts, "network-interfaces/0/ip"))
	d.addPublic(get(Facts, "network-interfaces/0/access-configs/0/external-ip"))
	if d.wants(SSHKeys) {
		if err := g.addKeys(ctx, d); err != nil {
			d.fail("SSH keys are left out: ", err)
		}
	}
}

// addKeys stops at a failure, which must not pass for a switch that is off.
func (g gce) addKeys(ctx context.Context, d *description) (err error) {
	attribute := func(owner, name string) (value string) {
		if err == nil {
			value, err = g.attribute(ctx, owner, name)
		}
		return value
	}
	isOn := func(value string) bool {
		return slices.Contains([]string{"true", "t", "yes", "y", "1"}, strings.ToLower(value))
	}
	osLogin := attribute(gceInstance, "enable-oslogin")
	if osLogin == "" {
		osLogin = attribute(gceProject, "enable-oslogin")
	}
	if isOn(osLogin) {
		return errors.New("OS Login is enabled, which switches off the keys in metadata")
	}
	lines := attribute(gceInstance, "ssh-keys")
	if !isOn(attribute(gceInstance, "block-project-ssh-keys")) {
		lines += "\n" + attribute(gceProject, "ssh-keys")
	}
	for line := range strings.Lines(lines) {
		// Each line is USER:KEY.
		if _, key, ok := strings.Cut(line, ":"); !ok {
			d.addKeys(line)
		} else if !gceKeyExpired(key, time.Now()) {
			d.addKeys(key)
		}
	}
	return err
}

// gceKeyExpired reads the date that the console puts in a temporary key's
// comment. A date that cannot be read counts as past.
func gceKeyExpired(key string, now time.Time) bool {
	_, note, temporary := strings.Cut(key, " google-ssh ")
	if !temporary {
		return false
	}
	var fields struct{ ExpireOn string }
	if json.Unmarshal([]byte(note), &fields) != nil {
		return true
	}
	end, err := time.Parse("2006-01-02T15:04:05Z0700", fields.ExpireOn)
	return err != nil || end.Before(now)
}
