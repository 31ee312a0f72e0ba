#compdef mandos-unlock
# The flags come from --help, so they cannot fall out of date.

local -a commands=(
  'setup:enrol this machine with its servers'
  'status:show what is set up here'
  'unenroll:remove our key slots'
  'keygen:make the keys of this machine'
  'enroll:print the section for clients.conf'
  'check:prove that this machine will unlock'
  'discover:list the servers on each link'
  'agent:answer passphrase prompts'
)
local -a command=($words[1]) specs match mbegin mend
local line flag action

if (( CURRENT > 2 && ${commands[(I)${(b)words[2]}:*]} )); then
  command+=($words[2])
  shift words
  (( CURRENT-- ))
elif (( CURRENT == 2 )) && [[ $words[2] != -* ]]; then
  _describe command commands
  return
fi

for line in ${(f)"$($command --help 2>/dev/null)"}; do
  [[ $line =~ '^  ((-.), )?(--[a-z-]+)( <([^>]+)>)? +(.*)' ]] || continue
  case $match[3]:$match[5] in
    (*:DIR) action='_files -/' ;;
    (*:(FILE|PATH|DEV)) action=_files ;;
    (*:NAMES) action='_sequence _net_interfaces' ;;
    (*:DOUBTS) action='(lease address link hooks timeout volume loader)' ;;
    (--tls-keytype:*) action='(ed25519 ed448 ecdsa rsa rsa-pss)' ;;
    (*:TYPE) action='(Curve25519 RSA)' ;;
    (*) action=' ' ;;
  esac
  for flag in $match[2] $match[3]; do
    specs+=("*${flag}[${match[6]//[\[\]:]/}]${match[5]:+:${match[5]//:/ }:$action}")
  done
done
_arguments $specs
