//go:build linux

package source

import (
	"errors"
	"fmt"
	"net/url"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/textaragent/textar-agent/internal/fetch"
)

// seedConfig holds NoCloud's instance-id and seedfrom, and the host name that
// the kernel command line may add. Any may be empty.
type seedConfig struct{ id, from, hostname string }

// parseSeedLine reads ds=nocloud;s=URL;i=ID from a kernel command line or a
// DMI serial number.
func parseSeedLine(line string) seedConfig {
	var c seedConfig
	// GRUB needs the semicolons escaped or quoted, and not every loader removes that again.
	ds := parameter(strings.NewReplacer(`\;`, ";", "'", "").Replace(line), "ds")
	name, rest, _ := strings.Cut(ds, ";")
	if !strings.EqualFold(name, "nocloud") && !strings.EqualFold(name, "nocloud-net") {
		return c
	}
	for pair := range strings.SplitSeq(rest, ";") {
		switch key, value, _ := strings.Cut(pair, "="); key {
		case "i", "instance-id":
			c.id = value
		case "s", "seedfrom":
			c.from = value
		case "h", "local-hostname":
			c.hostname = value
		}
	}
	return c
}

// parseMetaData reads a seed's meta-data. It works on nodes, so that an id such
// as 0123 keeps its spelling and no alias is expanded.
func parseMetaData(data []byte) (seedConfig, error) {
	var c seedConfig
	var doc yaml.Node
	data, err := asUTF8("meta-data", data)
	if err != nil {
		return c, err
	}
	if err := yaml.Unmarshal(data, &doc); err != nil {
		// Only the line is kept, since the rest may quote the file.
		var line int
		if _, scanErr := fmt.Sscanf(err.Error(), "yaml: line %d:", &line); scanErr == nil {
			return c, fmt.Errorf("meta-data:%d: not valid YAML", line)
		}
		return c, errors.New("meta-data: not valid YAML")
	}
	if len(doc.Content) == 0 || doc.Content[0].Tag == "!!null" {
		return c, nil
	}
	top := doc.Content[0]
	if top.Kind != yaml.MappingNode {
		return c, errors.New("meta-data: not a YAML mapping; write `instance-id: NAME`, with a space after the colon")
	}
	fields := map[string]*string{"instance-id": &c.id, "seedfrom": &c.from}
	for i := 0; i+1 < len(top.Content); i += 2 {
		key, value := top.Content[i], top.Content[i+1]
		if value.Alias != nil {
			value = value.Alias
		}
		field := fields[key.Value]
		if field == nil || value.Tag == "!!null" {
			continue
		}
		if value.Kind != yaml.ScalarNode {
			return seedConfig{}, fmt.Errorf("meta-data:%d: %s must be a single value", key.Line, key.Value)
		}
		*field = strings.TrimSpace(value.Value)
	}
	return c, nil
}

// expandDMI fills in the __dmi.NAME__ variables of a seedfrom value, with which
// one image gives each machine a seed of its own. The names are dmidecode's.
func (m *Machine) expandDMI(from string) string {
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
		value := m.dmi(field)
		if fetch.IsURL(from) {
			value = url.PathEscape(value)
		}
		pairs = append(pairs, "__dmi."+name+"__", value)
	}
	return strings.NewReplacer(pairs...).Replace(from)
}
