//go:build linux

package vmtest

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/writelog"
)

// Record has the next boot log every write to the drive, and every flush.
func (d *Drive) Record(t testing.TB) *writelog.Reader {
	t.Helper()
	log, err := os.Create(filepath.Join(t.TempDir(), "writes.log"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { log.Close() })
	d.log = log.Name()
	return writelog.NewReader(log)
}

// recordingOptions returns QEMU's options for a drive that is recorded, and for its device.
//
// The guest's flushes have to reach the log, so only the files beneath it ignore
// them. The device offers no requests to discard or to zero, so the log holds plain writes.
func (d *Drive) recordingOptions() (drive, device string) {
	return "driver=blklogwrites,log.filename=" + d.log + ",log.cache.no-flush=on," +
			"file.driver=" + d.format + ",file.file.filename=" + d.path + ",file.cache.no-flush=on",
		",discard=off,write-zeroes=off"
}
