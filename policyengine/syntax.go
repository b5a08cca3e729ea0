package policyengine

import (
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/conf"
	"github.com/expr-lang/expr/file"
	"github.com/expr-lang/expr/parser"
	"github.com/expr-lang/expr/parser/lexer"
)

var parserConfig = sync.OnceValue(func() *conf.Config {
	config := conf.CreateNew()
	config.MaxNodes = maxNodes
	return config
})

// parse reads an expression. Two things that expr lacks are first rewritten in
// place, so that positions stay true: sets become lists, and whole numbers
// beyond int64 become placeholders.
func (c *compiler) parse(source string) (ast.Node, error) {
	text := slices.Clone(c.source)
	tokens, _ := lexer.Lex(file.NewSource(source)) // the parser reports the error
	for i, token := range tokens {
		if token.Is(lexer.Operator, "in") {
			rewriteSet(text, tokens[i+1:])
		}
		c.rewriteBigNumber(text, token)
	}
	tree, err := parser.ParseWithConfig(string(text), parserConfig())
	if err != nil {
		return nil, c.syntaxError(err)
	}
	return tree.Node, nil
}

func (c *compiler) syntaxError(err error) error {
	located, hasPosition := errors.AsType[*file.Error](err)
	if !hasPosition {
		return c.wrap(err)
	}
	message := located.Message
	if strings.Contains(message, "literal") || strings.Contains(message, "number syntax") {
		message += "; a digest needs quotes"
	}
	c.offset = located.From
	return c.errorf("%.300s", message)
}

// rewriteSet turns { "a", "b" } at the start of tokens into a list.
func rewriteSet(text []rune, tokens []lexer.Token) {
	const minTokens = 3 // both braces, and an element or the end of the text
	if len(tokens) < minTokens || !tokens[0].Is(lexer.Bracket, "{") {
		return
	}
	depth := 0
	for _, token := range tokens {
		switch {
		case token.Is(lexer.Bracket, "{", "[", "("):
			depth++
		case token.Is(lexer.Bracket):
			depth--
			if depth > 0 {
				continue
			}
			if token.Value == "}" {
				text[tokens[0].From] = '['
				text[token.From] = ']'
			}
			return
		case depth == 1 && token.Is(lexer.Operator, ":"):
			return // an object
		}
	}
}

// rewriteBigNumber replaces a whole number beyond int64 with an identifier of the same length, and keeps its value.
func (c *compiler) rewriteBigNumber(text []rune, token lexer.Token) {
	n, isBig := parseBigNumber(token)
	if !isBig {
		return
	}
	if c.bigNumbers == nil {
		c.bigNumbers = map[int]uint64{}
	}
	c.bigNumbers[token.From] = n
	placeholder := strings.Repeat("_", token.To-token.From)
	copy(text[token.From:], []rune(placeholder))
}

func parseBigNumber(token lexer.Token) (n uint64, isBig bool) {
	if !token.Is(lexer.Number) {
		return 0, false
	}
	written := strings.ToLower(strings.ReplaceAll(token.Value, "_", ""))
	digits, isHex := strings.CutPrefix(written, "0x")
	base := 10
	if isHex {
		base = 16
	}
	n, err := strconv.ParseUint(digits, base, 64)
	return n, err == nil && n > math.MaxInt64
}
