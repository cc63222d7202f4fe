//go:build linux

package source

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"sort"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const (
	noCloudLabel     = "cidata"
	configDriveLabel = "config-2"

	// driveWait bounds the wait for udev, and that for a device that does not answer.
	driveWait = 10 * time.Second
	drivePoll = 50 * time.Millisecond
)

// drive is a block device, by its name in /sys/class/block.
type drive struct {
	name string
	volume
	// udf is set on a disc that can be read as UDF, perhaps besides ISO 9660.
	udf bool
}

// node is the device's path. sysfs writes the slash in a name such as cciss/c0d0 as "!".
func (d drive) node() string { return "/dev/" + strings.ReplaceAll(d.name, "!", "/") }

func (d drive) isDisc() bool { return strings.HasPrefix(d.name, "sr") }

func (d drive) isSeed() bool { return d.is(noCloudLabel) || d.is(configDriveLabel) || d.isOVF() }

func (d drive) isOVF() bool { return d.is("OVF ENV") || d.is("OVFENV") || d.is("OVF-TRANSPORT") }

// scan returns the seed drives and the UDF discs. It looks only once.
func (s *search) scan(ctx context.Context) []drive {
	if !s.scanned {
		s.drives, s.scanErr = s.seedDrives(ctx, driveWait)
		s.scanned = true
	}
	return s.drives
}

// labelled returns a reader for the drive with the given label, or nil. Several
// devices may show one drive, so they are refused only if their files differ:
// their order can change between boots, and the instance id must not.
func (s *search) labelled(ctx context.Context, label string) (devices string, read readFunc, err error) {
	var drives []drive
	var nodes []string
	for _, d := range s.scan(ctx) {
		if d.is(label) {
			drives, nodes = append(drives, d), append(nodes, d.node())
		}
	}
	if drives == nil {
		return "", nil, s.scanErr
	}
	devices, s.answered = strings.Join(nodes, ", "), true
	return devices, func(ctx context.Context, name string, limit int64) ([]byte, error) {
		data, err := s.readDrive(ctx, drives[0], name, limit)
		for _, d := range drives[1:] {
			// A partition of a hybrid image may show the label and yet not mount.
			other, otherErr := s.readDrive(ctx, d, name, limit)
			switch {
			case otherErr != nil && !errors.Is(otherErr, fs.ErrNotExist):
			case err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, ErrTooLarge):
				data, err = other, otherErr
			case !bytes.Equal(data, other):
				return nil, fmt.Errorf("%s are all labelled %s and differ; attach only one", devices, label)
			}
		}
		return data, err
	}, nil
}

// seedDrives returns the drives with a seed's label, and the UDF discs. While
// there is no seed and udev is busy, a driver may be about to add one, so it looks again.
func (m *Machine) seedDrives(parent context.Context, patience time.Duration) ([]drive, error) {
	ctx, cancel := context.WithTimeout(parent, patience)
	defer cancel()
	probed := map[string]bool{}
	var found []drive
	for {
		// Asked before the scan, so that the last scan follows udev's last event.
		busy := existsIn(m.root(), "/run/udev/queue")
		if found = append(found, m.scanDrives(ctx, probed)...); slices.ContainsFunc(found, drive.isSeed) {
			return found, nil
		}
		if busy {
			select {
			case <-time.After(drivePoll):
				continue
			case <-ctx.Done():
			}
		}
		if err := parent.Err(); err != nil && (busy || len(probed) > 0) {
			return nil, fmt.Errorf("looking for a seed drive: %w", err)
		}
		return found, nil
	}
}

// scanDrives reads the label of each device that is not yet in probed. They are
// read side by side, so that one that hangs hides no other.
func (m *Machine) scanDrives(ctx context.Context, probed map[string]bool) (found []drive) {
	entries, _ := os.ReadDir(m.path("/sys/class/block"))
	results := make(chan drive, len(entries))
	var waiting []string
	for _, entry := range entries {
		d := drive{name: entry.Name()}
		if probed[d.name] || !m.worthProbing(d) {
			continue
		}
		probed[d.name] = true
		waiting = append(waiting, d.name)
		go func() {
			// Without O_NONBLOCK, opening a CD drive closes its tray and waits for a disc.
			if f, err := os.OpenFile(m.path(d.node()), os.O_RDONLY|unix.O_NONBLOCK, 0); err == nil {
				d.volume = readVolume(f)
				d.udf = d.isDisc() && isUDF(f)
				f.Close()
			}
			results <- d
		}()
	}
	for len(waiting) > 0 {
		select {
		case d := <-results:
			waiting = slices.DeleteFunc(waiting, func(name string) bool { return name == d.name })
			if d.isSeed() || d.udf {
				found = append(found, d)
			}
		case <-ctx.Done():
			m.logf("no answer from %s while looking for a seed drive", strings.Join(waiting, ", "))
			waiting = nil
		}
	}
	sort.Slice(found, func(i, j int) bool { return found[i].name < found[j].name })
	return found
}

// worthProbing leaves out devices that hold no seed, or on which a read blocks.
func (m *Machine) worthProbing(d drive) bool {
	for _, prefix := range []string{"ram", "zram", "fd"} {
		if strings.HasPrefix(d.name, prefix) {
			return false
		}
	}
	if _, err := os.Stat(m.path(d.node())); err != nil {
		return false
	}
	sys := "/sys/class/block/" + d.name
	// A CD drive may not learn its size until it is opened.
	empty := m.text(sys+"/size") == "0" && !d.isDisc()
	return !empty && m.text(sys+"/dm/suspended") != "1"
}
