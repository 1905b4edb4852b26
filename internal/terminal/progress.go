package terminal

import (
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
)

// Progress is a bar on standard error, drawn only if that is a terminal. It is safe for concurrent use.
// A failure to draw it never fails the work.
type Progress struct{ bar *progressbar.ProgressBar }

// NewProgress starts a bar. Where the total is not known, it is -1.
func NewProgress(label string, total int64) Progress {
	return Progress{progressbar.NewOptions64(total,
		progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetVisibility(isTerminal(os.Stderr)),
		progressbar.OptionSetDescription(label), progressbar.OptionShowCount(), progressbar.OptionShowIts(), progressbar.OptionSetItsString(""),
		progressbar.OptionSetWidth(24), progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish(),
		progressbar.OptionSetSpinnerChangeInterval(0))}
}

// Add counts work as done.
func (p Progress) Add(n int64) { _ = p.bar.Add64(n) }

// Close takes the bar away.
func (p Progress) Close() { _ = p.bar.Finish() }
