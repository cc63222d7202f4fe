//go:build linux

package vmtest

import (
	"encoding/base64"
	"path/filepath"
	"testing"
)

// A Seed is the arguments by which QEMU hands user-data to a guest.
type Seed []string

// NoCloud returns the files of a NoCloud seed, for a drive labelled CIDATA.
func NoCloud(instanceID, userData string) map[string]string {
	return map[string]string{"meta-data": "instance-id: " + instanceID + "\n", "user-data": userData}
}

// ConfigDrive returns the files of a config drive, for one labelled config-2.
func ConfigDrive(instanceID, userData string) map[string]string {
	return map[string]string{
		"openstack/latest/meta_data.json": `{"uuid": "` + instanceID + `"}`,
		"openstack/latest/user_data":      userData,
	}
}

// ISO puts files on a CD-ROM.
func ISO(t testing.TB, label string, files map[string]string) Seed {
	t.Helper()
	return Seed{"-drive", "media=cdrom,format=raw,readonly=on,file=" + isoImage(t, label, files)}
}

// ISODisk is like [ISO], on a virtio disk. The guest's initrd has the driver for that, and none for a CD drive.
func ISODisk(t testing.TB, label string, files map[string]string) Seed {
	t.Helper()
	return Seed{"-drive", "if=virtio,format=raw,readonly=on,file=" + isoImage(t, label, files)}
}

func isoImage(t testing.TB, label string, files map[string]string) string {
	t.Helper()
	image := filepath.Join(t.TempDir(), "seed.iso")
	mustRun(t, "genisoimage", "-quiet", "-joliet", "-rock", "-volid", label, "-output", image, writeTree(t, files))
	return image
}

// VFAT puts files on a virtio disk with a FAT filesystem.
func VFAT(t testing.TB, label string, files map[string]string) Seed {
	t.Helper()
	image := filepath.Join(t.TempDir(), "seed.img")
	mustRun(t, "mkfs.vfat", "-n", label, "-C", image, "16384")
	mustRun(t, "sh", "-c", `mcopy -s -i "$1" "$2"/* ::`, "sh", image, writeTree(t, files))
	return Seed{"-drive", "if=virtio,format=raw,file=" + image}
}

// FwCfg passes data as the firmware file of the given name.
func FwCfg(t testing.TB, name, data string) Seed {
	t.Helper()
	return Seed{"-fw_cfg", "name=" + name + ",file=" + filepath.Join(writeTree(t, map[string]string{"data": data}), "data")}
}

// Credential passes data as a systemd credential, in an SMBIOS string.
func Credential(name, data string) Seed {
	return Seed{"-smbios", "type=11,value=io.systemd.credential.binary:" + name + "=" + base64.StdEncoding.EncodeToString([]byte(data))}
}

func writeTree(t testing.TB, files map[string]string) string {
	t.Helper()
	dir := t.TempDir()
	for name, content := range files {
		if err := writeFile(dir, name, content); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}
