package eventlog

import (
	"bytes"
	"crypto/sha512"
	"encoding/hex"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/google/go-eventlog/tcg"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

const (
	// maxCmdline is x86 Linux's own limit.
	maxCmdline = 2048
	// bootSteps is how many steps GRUB measures for a kernel: the command, the file and the command line.
	bootSteps = 3
	// maxOpaqueAfterKernel allows for the initrd's file, and for one step of the kernel's EFI stub.
	maxOpaqueAfterKernel = 2
)

func sum(data []byte) []byte {
	digest := sha512.Sum384(data)
	return digest[:]
}

// mokListTrusted is an event of shim's that is always the same.
var mokListTrusted = sum([]byte{1})

// A step is one extension of the register.
type step struct {
	digest []byte
	// text hashes to the digest. Without it the step is opaque: a file, or anything that the sender hides.
	text   string
	opaque bool
}

// readStep ignores the label before the text, which is not measured. Upstream's
// GRUB measures the text alone, and Red Hat's with its NUL.
func readStep(e tcg.Event) step {
	_, labelled, _ := bytes.Cut(e.Data, []byte(" "))
	text, _, _ := bytes.Cut(labelled, []byte{0})
	measuredAlone := bytes.Equal(e.Digest, sum(text))
	measuredWithNUL := bytes.Equal(e.Digest, sum(slices.Concat(text, []byte{0})))
	if len(text) > 0 && (measuredAlone || measuredWithNUL) {
		return step{digest: e.Digest, text: string(text)}
	}
	return step{digest: e.Digest, opaque: !bytes.Equal(e.Digest, mokListTrusted)}
}

// operands returns what follows the command's name, if the step is that command.
func (s step) operands(command string) []string {
	words := strings.Fields(s.text)
	if len(words) < 2 || !slices.Contains([]string{command, command + "efi", command + "16"}, words[0]) {
		return nil
	}
	return words[1:]
}

func (s step) isLinuxCommand() bool { return s.operands("linux") != nil }

func (s step) isInitrdCommand() bool { return s.operands("initrd") != nil }

// isCmdline is true for a kernel's command line, which begins with the kernel's path, and for no command.
func (s step) isCmdline() bool {
	return strings.HasPrefix(s.text, "/") || strings.HasPrefix(s.text, "(")
}

// readGRUB finds the one Linux boot. GRUB measures it as three steps in a row:
// the command, the file and the command line. A guest that booted something else
// could add three of its own, but must then show the real ones, or hide them as
// three opaque steps; either way there is no claim.
func readGRUB(events []tcg.Event) env.Boot {
	steps := readSteps(events)
	if couldHideABoot(steps) {
		return env.Boot{}
	}
	if count(steps, step.isLinuxCommand) != 1 || count(steps, step.isCmdline) != 1 {
		return env.Boot{}
	}
	fromCommand := steps[slices.IndexFunc(steps, step.isLinuxCommand):]
	if len(fromCommand) < bootSteps {
		return env.Boot{}
	}
	kernel := fromCommand[1]
	cmdline := fromCommand[2]
	if !kernel.opaque || !cmdline.isCmdline() {
		return env.Boot{}
	}
	boot := env.Boot{Kernel: hex.EncodeToString(kernel.digest), Initrd: initrdDigest(fromCommand[bootSteps:])}
	if len(cmdline.text) <= maxCmdline && utf8.ValidString(cmdline.text) {
		boot.Cmdline = cmdline.text
	}
	return boot
}

func readSteps(events []tcg.Event) []step {
	var steps []step
	for _, e := range events {
		s := readStep(e)
		if repeatsInitrd(steps, s) {
			s.opaque = false
		}
		steps = append(steps, s)
	}
	return steps
}

// repeatsInitrd reports whether s is the kernel's EFI stub measuring the initrd a second time, two steps after GRUB.
func repeatsInitrd(earlier []step, s step) bool {
	if len(earlier) < 3 {
		return false
	}
	command := earlier[len(earlier)-3]
	file := earlier[len(earlier)-2]
	return command.isInitrdCommand() && bytes.Equal(s.digest, file.digest)
}

// couldHideABoot reports whether there are as many opaque steps in a row as a boot has.
func couldHideABoot(steps []step) bool {
	inARow := 0
	for _, s := range steps {
		if !s.opaque {
			inARow = 0
			continue
		}
		inARow++
		if inARow == bootSteps {
			return true
		}
	}
	return false
}

func count(steps []step, matches func(step) bool) int {
	n := 0
	for _, s := range steps {
		if matches(s) {
			n++
		}
	}
	return n
}

// initrdDigest returns the digest of the one file of the one initrd command, or "". Hiding
// another would take two opaque steps more, and the EFI stub leaves only one.
func initrdDigest(steps []step) string {
	isOpaque := func(s step) bool { return s.opaque }
	if count(steps, step.isInitrdCommand) != 1 || count(steps, isOpaque) > maxOpaqueAfterKernel {
		return ""
	}
	fromCommand := steps[slices.IndexFunc(steps, step.isInitrdCommand):]
	namesOneFile := len(fromCommand[0].operands("initrd")) == 1
	if !namesOneFile || len(fromCommand) < 2 {
		return ""
	}
	file := fromCommand[1]
	if !file.opaque {
		return ""
	}
	return hex.EncodeToString(file.digest)
}
