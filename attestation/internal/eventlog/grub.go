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

// maxCmdline is x86 Linux's own limit.
const maxCmdline = 2048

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
	if len(text) > 0 && (bytes.Equal(e.Digest, sum(text)) || bytes.Equal(e.Digest, sum(slices.Concat(text, []byte{0})))) {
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

// isCmdline holds for a kernel's command line, which begins with the kernel's path, and for no command.
func (s step) isCmdline() bool {
	return strings.HasPrefix(s.text, "/") || strings.HasPrefix(s.text, "(")
}

// readGRUB finds the one Linux boot. GRUB measures it as three steps in a row:
// the command, the file and the command line. A guest that booted something else
// could add three of its own, but must then show the real ones, or hide them as
// three opaque steps; either way there is no claim.
func readGRUB(events []tcg.Event) env.Boot {
	var steps []step
	linux, commands, cmdlines, run := 0, 0, 0, 0
	for i, e := range events {
		s := readStep(e)
		// The kernel's EFI stub measures the initrd a second time, two steps after GRUB.
		if i >= 3 && steps[i-3].operands("initrd") != nil && bytes.Equal(s.digest, steps[i-2].digest) {
			s.opaque = false
		}
		if steps, run = append(steps, s), run+1; !s.opaque {
			run = 0
		}
		switch {
		case run == 3:
			return env.Boot{}
		case s.operands("linux") != nil:
			linux, commands = i, commands+1
		case s.isCmdline():
			cmdlines++
		}
	}
	if commands != 1 || cmdlines != 1 || linux+2 >= len(steps) {
		return env.Boot{}
	}
	kernel, cmdline := steps[linux+1], steps[linux+2]
	if !kernel.opaque || !cmdline.isCmdline() {
		return env.Boot{}
	}
	boot := env.Boot{Kernel: hex.EncodeToString(kernel.digest), Initrd: initrd(steps[linux+3:])}
	if len(cmdline.text) <= maxCmdline && utf8.ValidString(cmdline.text) {
		boot.Cmdline = cmdline.text
	}
	return boot
}

// initrd returns the digest of the one file of the one initrd command. Hiding
// another would take two opaque steps more, and the EFI stub leaves only one.
func initrd(steps []step) string {
	at, commands, opaque := 0, 0, 0
	for i, s := range steps {
		if s.opaque {
			opaque++
		} else if s.operands("initrd") != nil {
			at, commands = i, commands+1
		}
	}
	if commands != 1 || opaque > 2 || len(steps[at].operands("initrd")) != 1 || at+1 == len(steps) || !steps[at+1].opaque {
		return ""
	}
	return hex.EncodeToString(steps[at+1].digest)
}
