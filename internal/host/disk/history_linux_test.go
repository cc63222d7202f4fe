package disk

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/host/proc"
)

// This file plays random lives of a machine with the real tools, and checks every byte
// of every disk against a model of the rule that knows which disk is which.

const modelDiskSize = 6 * mib

var modelNames = []string{"vdb", "vdc", "vdd"}

// A modelDisk is one piece of hardware. Its dir holds the file "disk", and one for each partition.
type modelDisk struct {
	dir, serial string
	scratch     bool
	// precious names the files that hold someone's data. The others are blank, or the agent's unfinished work.
	precious map[string]bool
}

// digests holds a checksum of each of a disk's files.
type digests map[string]uint32

func (d *modelDisk) digests(t *testing.T) digests {
	sums := digests{}
	files, _ := filepath.Glob(d.dir + "/*")
	for _, file := range files {
		data, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		sums[filepath.Base(file)] = crc32.ChecksumIEEE(data)
	}
	return sums
}

// A history is one machine's life with one setup.
type history struct {
	*fake
	random *rand.Rand
	setup  Setup
	disks  []*modelDisk // in the order of their names
	made   int
	// stored is the state. looked is set once a run has stored anything, or if an older agent came first.
	stored        string
	looked, older bool
	// erasable holds the disks that the first look found under the names of overwriting steps.
	erasable map[*modelDisk]digests
	story    []string
	counts   map[string]int
}

func (h *history) tell(format string, args ...any) {
	h.story = append(h.story, fmt.Sprintf(format, args...))
}

func (h *history) newDisk() *modelDisk {
	h.made++
	d := &modelDisk{dir: h.path(fmt.Sprint("/hardware/", h.made)), scratch: h.random.IntN(8) == 0}
	if h.random.IntN(3) > 0 {
		d.serial = fmt.Sprint("serial", h.made)
	}
	return d
}

const (
	blankContent   = "true"
	foreignContent = "mkswap disk"
	damagedContent = "mkfs.ext4 -q disk; dd if=/dev/zero of=disk bs=2k count=1 conv=notrunc"
)

func (h *history) fill(d *modelDisk, content string) *modelDisk {
	h.sh(fmt.Sprintf("rm -rf %s; mkdir -p %[1]s; cd %[1]s; truncate -s %d disk; %s", d.dir, modelDiskSize, content))
	d.precious = map[string]bool{"disk": content != blankContent}
	h.tell("%s (serial %q, scratch %t) gets: %s", filepath.Base(d.dir), d.serial, d.scratch, content)
	return d
}

// disturb does one of the things that happen to disks between boots.
func (h *history) disturb() {
	// Every setup names the first disk, so most happens to that.
	i, j := max(0, h.random.IntN(len(h.disks)+2)-2), h.random.IntN(len(h.disks))
	switch h.random.IntN(9) {
	case 0, 1:
		h.random.Shuffle(len(h.disks), func(a, b int) { h.disks[a], h.disks[b] = h.disks[b], h.disks[a] })
	case 2:
		h.disks[i] = h.fill(h.newDisk(), []string{blankContent, foreignContent, foreignContent, damagedContent}[h.random.IntN(4)])
	case 3:
		clone := h.fill(h.newDisk(), "cp "+h.disks[j].dir+"/* .")
		clone.precious, h.disks[i] = maps.Clone(h.disks[j].precious), clone
	case 4, 5:
		h.fill(h.disks[i], blankContent)
	case 6, 7:
		h.fill(h.disks[i], foreignContent)
	}
}

// plugIn gives the disks their names, as the kernel does at boot.
func (h *history) plugIn() {
	h.must(errors.Join(os.RemoveAll(h.path("/sys")), os.RemoveAll(h.path("/dev")), os.Mkdir(h.path("/dev"), 0o755)))
	for i, d := range h.disks {
		name := modelNames[i]
		h.must(os.Link(d.dir+"/disk", h.path("/dev/"+name)))
		h.attach(name, modelDiskSize)
		h.link("/sys/block/"+name, "/sys/devices/"+name)
		h.put("/sys/devices/"+name+"/serial", d.serial)
		if d.scratch {
			h.put("/sys/devices/"+name+"/device/model", "Amazon EC2 NVMe Instance Storage")
		}
		if os.Link(d.dir+"/1", h.path("/dev/"+name+"1")) == nil {
			h.attachPartition(name, 1, mib, modelDiskSize-2*mib)
		}
		h.reread(name)
	}
}

// unplug takes the partitions that each disk has now.
func (h *history) unplug() {
	for i, d := range h.disks {
		os.Remove(d.dir + "/1")
		if name := modelNames[i]; h.exists("/sys/devices/" + name + "/" + name + "1") {
			h.must(os.Link(h.path("/dev/"+name+"1"), d.dir+"/1"))
		}
	}
}

// run runs the steps until the power goes, which is before the write with the number cut.
func (h *history) run(cut int) (killed bool, err error) {
	errKilled := errors.New("killed")
	h.Memory = Memory{Incomplete: h.older, Store: func(text string) error {
		cut--
		if cut < 0 {
			return errKilled
		}
		h.stored = text
		return nil
	}}
	h.must(h.Memory.Load(h.stored))
	h.intercept = func(c proc.Tool) (bool, error) {
		if c.Stdout == nil {
			cut--
		}
		if cut == -1 && c.Args[0] == "mkfs.ext4" {
			h.write(filepath.Base(c.Args[len(c.Args)-1]), 4096, "inode tables")
		}
		return cut < 0, errKilled
	}
	job := h.NewJob(h.setup)
	for i := 0; i < len(h.setup) && err == nil; i++ {
		err = job.Do(context.Background(), i)
	}
	return cut < 0, err
}

// mayErase is the rule, for the disk that has the name with the index i.
func (h *history) mayErase(i int, content digests) bool {
	d := h.disks[i]
	if !slices.ContainsFunc(h.setup, func(s Step) bool { return s.overwrites() && s.Devices()[0] == "/dev/"+modelNames[i] }) {
		return false
	}
	if !h.looked {
		h.erasable[d] = content
	}
	for first, was := range h.erasable {
		// Nothing can tell a disk with no serial number from its exact copy.
		if first == d || first.serial == "" && d.serial == "" && maps.Equal(was, content) {
			return true
		}
	}
	return d.scratch
}

func (h *history) boot() {
	if !h.looked {
		clear(h.erasable)
	}
	var before []digests
	var allowed []bool
	var order []string
	for i, d := range h.disks {
		before = append(before, d.digests(h.t))
		allowed, order = append(allowed, h.mayErase(i, before[i])), append(order, filepath.Base(d.dir))
	}
	cut := []int{1000, h.random.IntN(4), h.random.IntN(10)}[h.random.IntN(3)]
	h.plugIn()
	killed, err := h.run(cut)
	h.unplug()
	h.tell("boot with %v, cut at %d: %v", order, cut, err)

	for i, d := range h.disks {
		after := d.digests(h.t)
		for file, precious := range d.precious {
			if !precious || after[file] == before[i][file] {
				continue
			}
			if !allowed[i] {
				h.t.Fatalf("%s has changed on %s\n%+v\n%s", file, modelNames[i], h.setup, strings.Join(h.story, "\n"))
			}
			h.counts[map[bool]string{false: "erased at first", true: "erased later"}[h.looked]]++
			clear(d.precious)
		}
		// Once a boot has finished, people put their data on the disks that the setup names.
		if err == nil && slices.Contains(h.setup.Devices(), "/dev/"+modelNames[i]) {
			for file := range after {
				d.precious[file] = true
			}
		}
	}
	switch {
	case killed:
		h.counts["killed"]++
	case err == nil:
		h.older = false
		h.counts["finished"]++
	case strings.Contains(err.Error(), "is not erased"):
		h.counts["refused for its identity"]++
	}
	h.looked = h.looked || h.stored != ""
}

func TestNoHistoryChangesADiskThatTheRuleProtects(t *testing.T) {
	seeds := uint64(12)
	if os.Getenv("TEXTAR_TEST_LONG") != "" {
		seeds = 100
	}
	counts := map[string]int{}
	for seed := range seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			h := &history{
				fake: newFake(t, diskTools...), random: rand.New(rand.NewPCG(seed, 22)), counts: counts,
				erasable: map[*modelDisk]digests{}, older: seed%6 == 5, looked: seed%6 == 5,
			}
			h.put("/dev/null", "")
			h.setup = []Setup{
				scratchByKernelName,
				{Filesystem{Device: "/dev/vdb", Type: "ext4", Label: "a", Overwrite: true}, Filesystem{Device: "/dev/vdc", Type: "ext4"}},
				{Table{Device: "/dev/vdb", Layout: []Share{{Percent: 100}}, Overwrite: true}, Filesystem{Device: "/dev/vdb", Type: "ext4"}},
				{Filesystem{Device: "/dev/vdb", Type: "ext4"}, Filesystem{Device: "/dev/vdc", Type: "ext4", Replace: "swap"}},
			}[seed%4]
			for _, name := range modelNames {
				content := []string{blankContent, foreignContent}[h.random.IntN(2)]
				if slices.ContainsFunc(h.setup, func(s Step) bool { return !s.overwrites() && s.Devices()[0] == "/dev/"+name }) && seed%4 != 2 {
					content = blankContent
				}
				h.disks = append(h.disks, h.fill(h.newDisk(), content))
			}
			for range 7 {
				h.boot()
				h.disturb()
			}
		})
	}
	t.Log(counts)
	for _, outcome := range []string{"erased at first", "erased later", "killed", "finished", "refused for its identity"} {
		if counts[outcome] == 0 {
			t.Errorf("no boot has %s", outcome)
		}
	}
}
