//go:build linux

package cloud

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
)

const (
	gceInstance = "/computeMetadata/v1/instance/"
	gceProject  = "/computeMetadata/v1/project/"
)

// GCE is Google's cloud.
func GCE() Platform {
	return Platform{
		Detect: func(m *provider.Machine) bool {
			return m.DMI("product_name") == "Google Compute Engine" || strings.HasPrefix(m.DMI("product_serial"), "GoogleCloud-")
		},
		header:   http.Header{"Metadata-Flavor": {"Google"}},
		id:       idAt(gceInstance + "id"),
		userData: gceUserData,
		describe: describeGCE,
		values: func(ctx context.Context, s *service, v *provider.Values) error {
			if err := v.ReadFolder(ctx, s.read, gceInstance+"attributes/"); err != nil {
				return err
			}
			return v.ReadFolder(ctx, s.read, gceProject+"attributes/")
		},
	}
}

// gceUserData honours user-data-encoding, since an attribute can hold only text.
func gceUserData(ctx context.Context, s *service) ([]byte, error) {
	data, err := s.read(ctx, gceInstance+"attributes/user-data", encodedSize(s.m.MaxSize))
	if err != nil || len(data) == 0 {
		return s.withinLimit(nil, err)
	}
	encoding, err := gceAttribute(ctx, s, gceInstance, "user-data-encoding")
	switch {
	case err != nil:
		return nil, err
	case encoding == "base64":
		return s.decodeBase64(data, nil)
	case encoding != "":
		s.m.Logf("%s: user-data-encoding is ignored, as it is not base64", s.source().Name())
	}
	return s.withinLimit(data, nil)
}

// gceAttribute returns "" for one that is not set.
func gceAttribute(ctx context.Context, s *service, owner, name string) (string, error) {
	data, err := provider.OrNone(s.read(ctx, owner+"attributes/"+name, provider.MetaLimit))
	return strings.TrimSpace(string(data)), err
}

func describeGCE(ctx context.Context, s *service, d *provider.Description) {
	get := func(parts provider.Parts, name string) string { return d.Text(ctx, parts, s.read, gceInstance+name) }
	// The whole name is often longer than the kernel allows.
	name, _, _ := strings.Cut(get(provider.Hostname, "hostname"), ".")
	d.SetHostname(name)
	if zone := get(provider.Facts, "zone"); zone != "" {
		d.SetPlace(regionOf(path.Base(zone)), path.Base(zone))
	}
	d.AddPrivate(get(provider.Facts, "network-interfaces/0/ip"))
	d.AddPublic(get(provider.Facts, "network-interfaces/0/access-configs/0/external-ip"))
	if d.Wants(provider.SSHKeys) {
		if err := addGCEKeys(ctx, s, d); err != nil {
			d.Fail("SSH keys are left out: ", err)
		}
	}
}

// addGCEKeys stops at a failure, which must not pass for a switch that is off.
func addGCEKeys(ctx context.Context, s *service, d *provider.Description) (err error) {
	attribute := func(owner, name string) (value string) {
		if err == nil {
			value, err = gceAttribute(ctx, s, owner, name)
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
			d.AddKeys(line)
		} else if !gceKeyExpired(key, time.Now()) {
			d.AddKeys(key)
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
