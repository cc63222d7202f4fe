//go:build vmtest && linux

package vmtest

import (
	"encoding/binary"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// trunk puts some cards on one switch, and gives the far end an address in each
// of some VLANs. It tags the frames itself, since the host's kernel may lack 802.1Q.
func (n *Network) trunk(cards []Card, addresses map[int]string) {
	n.t.Helper()
	const macs, tagLength = 12, 4 // a frame's tag follows its two addresses
	n.Run("ip link add name switch type bridge mcast_snooping 0; ip link set switch up")
	for _, card := range cards {
		n.Run("ip link set " + card.Tap + " master switch")
	}
	for id, address := range addresses {
		tag := binary.BigEndian.AppendUint16([]byte{0x81, 0x00}, uint16(id))
		tagged, plain := n.openTap(fmt.Sprint("tagged", id)), n.openTap(fmt.Sprint("plain", id))
		n.Run(fmt.Sprintf("ip link set tagged%d master switch up; ip address add %s dev plain%[1]d; ip link set plain%[1]d up", id, address))
		go relay(plain, tagged, func(frame []byte) []byte { return slices.Concat(frame[:macs], tag, frame[macs:]) })
		go relay(tagged, plain, func(frame []byte) []byte {
			if len(frame) < macs+tagLength || !slices.Equal(frame[macs:macs+tagLength], tag) {
				return nil
			}
			return slices.Concat(frame[:macs], frame[macs+tagLength:])
		})
	}
}

// openTap makes a tap whose frames the test reads and writes.
func (n *Network) openTap(name string) *os.File {
	n.t.Helper()
	request, err := unix.NewIfreq(name)
	if err != nil {
		n.t.Fatal(err)
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	var fd int
	n.Do(func() {
		if fd, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0); err == nil {
			err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
		}
	})
	if err != nil {
		n.t.Fatal(err)
	}
	tap := os.NewFile(uintptr(fd), name)
	n.t.Cleanup(func() { tap.Close() })
	return tap
}

// relay passes on what convert makes of each frame, until from is closed.
func relay(from, to *os.File, convert func(frame []byte) []byte) {
	for buffer := make([]byte, 1<<16); ; {
		size, err := from.Read(buffer)
		if err != nil {
			return
		}
		if frame := convert(buffer[:size]); frame != nil {
			_, _ = to.Write(frame) // a switch may drop a frame
		}
	}
}
