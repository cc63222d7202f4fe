//go:build linux

package provider

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/host/network/ephemeral"
)

// Needs says what would let a machine with no network reach a source.
type Needs = ephemeral.Methods

// Link is a network card that has a temporary address.
type Link = ephemeral.Link

const (
	// linkPoll is how often a dial looks for new links, and linkRetry how often it tries failed ones again.
	linkPoll  = 10 * time.Millisecond
	linkRetry = 100 * time.Millisecond
	// dialWindow is shorter than any limit on a stalled request, so that the error names the cause.
	dialWindow = 8 * time.Second
)

// Dialer connects to a service through every card at once, since nothing says
// which card the service is behind.
type Dialer struct {
	Machine *Machine
	Needs   Needs
	// LowPort is for a service that answers only to a source port below 1024.
	LowPort bool
	// Locate, if set, gives the service's address on a link, or else the zero
	// address. The link with no card stands for the machine's own routes.
	Locate func(context.Context, Link) netip.Addr
	// Connect, if set, replaces all of that, for a service that is not on a network.
	Connect fetch.DialFunc
}

// NeedsOf returns what it takes to reach the URLs. A host name takes DNS, which
// a temporary network does not have.
func NeedsOf(urls ...string) (needs Needs) {
	for _, text := range urls {
		if u, err := url.Parse(text); err == nil {
			addr, _ := netip.ParseAddr(u.Hostname())
			needs.DHCP, needs.IPv6 = needs.DHCP || addr.Is4(), needs.IPv6 || addr.Is6()
		}
	}
	return needs
}

// During returns a dial function that gives up when request ends. The context
// that net/http passes to it may outlive the request.
func (d Dialer) During(request context.Context) fetch.DialFunc {
	if d.Connect != nil {
		return d.Connect
	}
	temporary := d.Machine.Links
	if d.Needs == (Needs{}) {
		temporary = nil
	}
	return func(ctx context.Context, _, address string) (net.Conn, error) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(request, cancel)()
		return d.race(ctx, address, temporary)
	}
}

// race returns the first connection through any link. The machine's own routes
// go first, so that a network that already works is left alone.
func (d Dialer) race(ctx context.Context, address string, temporary func(Needs) []Link) (net.Conn, error) {
	type attempt struct {
		link Link
		conn net.Conn
		err  error
	}
	done, busy, started := make(chan attempt), map[Link]bool{}, map[Link]time.Time{}
	start := func(links []Link) {
		for _, link := range links {
			if busy[link] || time.Since(started[link]) < linkRetry {
				continue
			}
			busy[link], started[link] = true, time.Now()
			go func() {
				conn, err := d.through(ctx, link, address)
				select {
				case done <- attempt{link, conn, err}:
				case <-ctx.Done():
					if err == nil {
						conn.Close()
					}
				}
			}()
		}
	}
	var poll, window <-chan time.Time
	if temporary != nil {
		poll, window = time.Tick(linkPoll), time.After(dialWindow)
	}
	failure := errors.New("no network card reaches the service")
	start(d.ownLinks(address))
	for len(busy) > 0 || temporary != nil {
		select {
		case a := <-done:
			if a.err == nil {
				return a.conn, nil
			}
			failure = a.err
			delete(busy, a.link)
		case <-poll:
			if ctx.Err() == nil {
				start(append(d.ownLinks(address), temporary(d.Needs)...))
			}
		case <-window:
			return nil, failure
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	return nil, failure
}

// ownLinks returns the ways to address with no temporary network. No route says
// which card leads to an IPv6 link-local address, so each card is tried.
func (d Dialer) ownLinks(address string) (links []Link) {
	to, _ := netip.ParseAddrPort(address)
	if addr := to.Addr(); !addr.Is6() || !addr.IsLinkLocalUnicast() || addr.Zone() != "" {
		return []Link{{}}
	}
	cards, _ := os.ReadDir(d.Machine.Path("/sys/class/net"))
	for _, card := range cards {
		if card.Name() != "lo" && d.Machine.Text("/sys/class/net/"+card.Name()+"/carrier") == "1" {
			links = append(links, Link{Card: card.Name()})
		}
	}
	return links
}

func (d Dialer) through(ctx context.Context, link Link, address string) (net.Conn, error) {
	if d.Locate != nil {
		if addr := d.Locate(ctx, link); addr.IsValid() {
			_, port, _ := net.SplitHostPort(address)
			address = net.JoinHostPort(addr.String(), port)
		}
	}
	if d.Machine.Dial != nil {
		return d.Machine.Dial(ctx, "tcp", address)
	}
	system := net.Dialer{Control: func(_, _ string, socket syscall.RawConn) (err error) {
		if link.Card == "" {
			return nil
		}
		controlErr := socket.Control(func(fd uintptr) { err = unix.BindToDevice(int(fd), link.Card) })
		return errors.Join(controlErr, err)
	}}
	for port := 1023; d.LowPort && port >= 512; port-- {
		system.LocalAddr = &net.TCPAddr{Port: port}
		conn, err := system.DialContext(ctx, "tcp", address)
		if errors.Is(err, unix.EACCES) {
			break // only root may, and not every request needs it
		} else if !errors.Is(err, unix.EADDRINUSE) {
			return conn, err
		}
	}
	system.LocalAddr = nil
	return system.DialContext(ctx, "tcp", address)
}

// Get downloads with the machine's settings. A final 404 is fs.ErrNotExist.
func (m *Machine) Get(ctx context.Context, url string, opt fetch.Options) ([]byte, error) {
	opt.Backoff, opt.Tries = m.Backoff, cmp.Or(opt.Tries, m.Tries)
	opt.Stall = cmp.Or(m.Stall, opt.Stall)
	if opt.Dial == nil {
		opt.Dial = m.Dial
	}
	retries := 0
	opt.OnRetry = func(cause error, _ time.Duration) {
		// Ever more rarely, so that a long outage does not flood the console.
		retries++
		if retries&(retries-1) == 0 {
			m.Logf("%s: %v; trying again", fetch.Redact(url), cause)
		}
	}
	data, err := fetch.Get(ctx, url, opt)
	if fetch.Status(err) == http.StatusNotFound && !slices.Contains(opt.RetryStatus, http.StatusNotFound) {
		return nil, notFound{err}
	}
	return data, err
}

type notFound struct{ error }

func (e notFound) Unwrap() []error { return []error{e.error, fs.ErrNotExist} }
