package e2e

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// A process is a running command that serves, such as `vouchsafe serve --dev`.
type process struct {
	*exec.Cmd

	url, rootKey string

	mu  sync.Mutex
	log strings.Builder
}

// logged returns what the process has logged since it began to serve.
func (p *process) logged() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.log.String()
}

func serve(dataDir string, flags ...string) (*process, error) {
	return serveBinary(thisBuild, dataDir, flags...)
}

func serveBinary(binary, dataDir string, flags ...string) (*process, error) {
	args := append([]string{"serve", "--dev", "--data", dataDir, "--listen", "127.0.0.1:0"}, flags...)
	p, err := launchBinary(binary, nil, args...)
	if err != nil {
		return nil, err
	}
	p.rootKey = strings.TrimSpace(readText(dataDir, "root.key"))
	return p, nil
}

// launch starts a command that serves, and returns once it does.
func launch(variables []string, args ...string) (*process, error) {
	return launchBinary(thisBuild, variables, args...)
}

var servingLine = regexp.MustCompile(`msg=serving url=(\S+)`)

func launchBinary(binary string, variables []string, args ...string) (*process, error) {
	p := &process{Cmd: exec.CommandContext(context.Background(), binary, args...)}
	p.Env = append(os.Environ(), variables...)
	log := Must(p.StderrPipe())
	if err := p.Start(); err != nil {
		return nil, err
	}
	var startupLog []string
	lines := bufio.NewScanner(log)
	for lines.Scan() {
		found := servingLine.FindStringSubmatch(lines.Text())
		if found != nil {
			p.url = found[1]
			go p.collectLog(lines)
			return p, nil
		}
		startupLog = append(startupLog, lines.Text())
	}
	return nil, fmt.Errorf("%s did not start (%w): %s", args[0], p.Wait(), startupLog)
}

func (p *process) collectLog(lines *bufio.Scanner) {
	for lines.Scan() {
		p.mu.Lock()
		p.log.WriteString(lines.Text() + "\n")
		p.mu.Unlock()
	}
}

// memory returns a field of the process's status, such as VmRSS, in MiB.
func (p *process) memory(field string) float64 {
	status := readText(fmt.Sprintf("/proc/%d/status", p.Process.Pid))
	kibibytes := regexp.MustCompile(field + `:\s*(\d+)`).FindStringSubmatch(status)[1]
	return Must(strconv.ParseFloat(kibibytes, 64)) / 1024
}

// end sends a signal, and waits for the process to exit.
func (p *process) end(signal syscall.Signal) error {
	_ = p.Process.Signal(signal) // it may have ended already
	return p.Wait()
}
