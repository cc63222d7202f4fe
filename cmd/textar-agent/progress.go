package main

import (
	"fmt"
	"sync"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/display"
)

const (
	progressDelay    = 500 * time.Millisecond
	progressInterval = 100 * time.Millisecond
)

// progress is one line on a terminal that says how far a long job has come.
// It shows nothing for a short job, or when standard error is no terminal.
type progress struct {
	c       *console
	label   string
	enabled bool

	mu    sync.Mutex
	next  time.Time
	shown bool
}

func (c *console) progress(label string) *progress {
	return &progress{c: c, label: label, enabled: display.IsTerminal(c.err), next: time.Now().Add(progressDelay)}
}

// update reports the bytes done so far. A total of zero or less is unknown.
func (p *progress) update(done, total int64) {
	if !p.enabled {
		return
	}
	text := display.Size(done)
	if total > 0 {
		text = fmt.Sprintf("%s of %s (%d%%)", text, display.Size(total), done*100/total)
	}
	p.show(text)
}

func (p *progress) show(text string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Now().Before(p.next) {
		return
	}
	p.next, p.shown = time.Now().Add(progressInterval), true
	fmt.Fprintf(p.c.err, "\r%s %s\x1b[K", p.label, text)
}

// busy shows the time that passes, for a job that cannot say how far it has
// come. Nothing else may be printed until done has been called.
func (c *console) busy(label string) (done func()) {
	p := c.progress(label)
	if !p.enabled {
		return func() {}
	}
	start, stop := time.Now(), make(chan struct{})
	go func() {
		for tick := time.Tick(progressInterval); ; {
			select {
			case <-tick:
				p.show(fmt.Sprintf("(%.1f s)", time.Since(start).Seconds()))
			case <-stop:
				return
			}
		}
	}()
	return func() {
		stop <- struct{}{}
		p.clear()
	}
}

// clear removes the line.
func (p *progress) clear() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.shown {
		fmt.Fprint(p.c.err, "\r\x1b[K")
		p.shown = false
	}
}
