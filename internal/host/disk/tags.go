package disk

import (
	"context"
	"errors"
	"os/exec"
	"regexp"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/host/proc"
)

// tags lists the devices that have each tag, such as LABEL=data. Udev's link for
// a tag shows only one of them, and not always the same one.
func (m *Machine) tags(ctx context.Context) (map[string][]string, error) {
	var devices []string
	for _, b := range (block{m.path("/sys/class")}).linked("block") {
		// Reading a suspended mapping or an empty floppy drive would hang. Multipath shows one disk under several names.
		isPath := slices.ContainsFunc(b.disk().linked("holders"), func(h block) bool { return strings.HasPrefix(h.text("dm/uuid"), "mpath-") })
		if b.size() > 0 && b.text("dm/suspended") != "1" && !strings.HasPrefix(b.name(), "fd") && !isPath {
			devices = append(devices, m.path(b.path()))
		}
	}
	tags := map[string][]string{}
	if len(devices) == 0 {
		return tags, nil
	}
	var out strings.Builder
	args := []string{"blkid", "--cache-file", "/dev/null", "-d", "--output", "export", "--match-tag", "LABEL", "--match-tag", "UUID"}
	err := m.start(ctx, proc.Tool{Args: append(args, devices...), Stdout: &out})
	const noneFound = 2
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() == noneFound {
		return tags, nil
	}
	escaped := regexp.MustCompile(`\\(.)`)
	var device block
	for line := range strings.SplitSeq(escaped.ReplaceAllString(out.String(), "$1"), "\n") {
		if name, isName := strings.CutPrefix(line, "DEVNAME="); isName {
			device, _ = m.lookup(strings.TrimPrefix(name, m.root)) // a mapping goes by its link here
		} else if line != "" && device.dir != "" {
			tags[line] = append(tags[line], device.path())
		}
	}
	return tags, err
}

// search returns the devices that have a LABEL or a UUID.
func (m *Machine) search(ctx context.Context, tag, value string) ([]string, error) {
	tags, err := m.tags(ctx)
	return tags[tag+"="+value], err
}
