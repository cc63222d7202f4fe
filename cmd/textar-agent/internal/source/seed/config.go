//go:build linux

package seed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/internal/fetch"
)

// Config holds NoCloud's instance-id and seedfrom, and the host name that
// the kernel command line may add. Any may be empty.
type Config struct{ ID, from, hostname string }

// parseSeedLine reads ds=nocloud;s=URL;i=ID from a kernel command line or a
// DMI serial number.
func parseSeedLine(line string) Config {
	var c Config
	// GRUB needs the semicolons escaped or quoted, and not every loader removes that again.
	ds := Parameter(strings.NewReplacer(`\;`, ";", "'", "").Replace(line), "ds")
	name, rest, _ := strings.Cut(ds, ";")
	if !strings.EqualFold(name, "nocloud") && !strings.EqualFold(name, "nocloud-net") {
		return c
	}
	for pair := range strings.SplitSeq(rest, ";") {
		switch key, value, _ := strings.Cut(pair, "="); key {
		case "i", "instance-id":
			c.ID = value
		case "s", "seedfrom":
			c.from = value
		case "h", "local-hostname":
			c.hostname = value
		}
	}
	return c
}

// ReadMetaData reads a seed's meta-data from the named file. An id such as 0123 keeps its spelling.
func ReadMetaData(ctx context.Context, read provider.ReadFunc, name string) (Config, error) {
	data, err := read(ctx, name, provider.MetaLimit)
	if err != nil {
		return Config{}, err
	}
	var mistake error
	doc := provider.ParseYAML("meta-data", string(data), true, func(format string, args ...any) {
		mistake = cmp.Or(mistake, fmt.Errorf(format, args...))
	})
	if doc.Given() && !doc.IsMap() {
		return Config{}, errors.New("meta-data: not a YAML mapping; write `instance-id: NAME`, with a space after the colon")
	}
	// Mistakes in the other keys are left for a description to warn of.
	err = mistake
	fields := doc.Map()
	field := func(key string) string {
		v := fields[key]
		if v.IsScalar() {
			return strings.TrimSpace(v.Raw())
		} else if v.Given() {
			err = fmt.Errorf("meta-data:%d: %s must be a single value", v.Line, key)
		}
		return ""
	}
	c := Config{ID: field("instance-id"), from: field("seedfrom")}
	if err != nil {
		return Config{}, err
	}
	return c, nil
}

// expandDMI fills in the __dmi.NAME__ variables of a seedfrom value, with which
// one image gives each machine a seed of its own. The names are dmidecode's.
func expandDMI(m *provider.Machine, from string) string {
	if !strings.Contains(from, "__dmi.") {
		return from
	}
	var pairs []string
	for name, field := range map[string]string{
		"baseboard-asset-tag": "board_asset_tag", "baseboard-manufacturer": "board_vendor",
		"baseboard-product-name": "board_name", "baseboard-serial-number": "board_serial",
		"baseboard-version": "board_version",
		"bios-release-date": "bios_date", "bios-vendor": "bios_vendor", "bios-version": "bios_version",
		"chassis-asset-tag": "chassis_asset_tag", "chassis-manufacturer": "chassis_vendor",
		"chassis-serial-number": "chassis_serial", "chassis-version": "chassis_version",
		"system-manufacturer": "sys_vendor", "system-product-name": "product_name",
		"system-serial-number": "product_serial", "system-uuid": "product_uuid",
		"system-version": "product_version",
	} {
		value := m.DMI(field)
		if fetch.IsURL(from) {
			value = url.PathEscape(value)
		}
		pairs = append(pairs, "__dmi."+name+"__", value)
	}
	return strings.NewReplacer(pairs...).Replace(from)
}

// Parameter returns the last value of key on a kernel command line, where
// double quotes protect spaces.
func Parameter(line, key string) (value string) {
	// A word is a run of quoted text and of anything but spaces. The last quote need not be closed.
	words := regexp.MustCompile(`([^ \t\r\n"]|"[^"]*"?)+`)
	for _, word := range words.FindAllString(line, -1) {
		if v, ok := strings.CutPrefix(strings.ReplaceAll(word, `"`, ""), key+"="); ok {
			value = v
		}
	}
	return value
}

// LocalPath reads an absolute path or a file URL.
func LocalPath(s string) (string, bool) {
	if strings.HasPrefix(s, "/") {
		return s, true
	}
	u, err := url.Parse(s)
	if err != nil || u.Scheme != "file" || u.Host != "" && u.Host != "localhost" || u.Path == "" {
		return "", false
	}
	return u.Path, true
}
