% Saves a channel, solves it with irsctl, then loads the design and checks its secrecy rate.
% It writes channel.mat and design.mat in the current folder, and needs irsctl on the PATH.
%
%   octave examples/matlab_round_trip.m

M = 4; N = 32; K = 2;
fading = @(rows, columns) 4e-4 * complex(randn(rows, columns), randn(rows, columns));
G = fading(N, M);      % station to surface
users = fading(K, N);  % surface to users, a row for each, not conjugated
eve = fading(1, N);
save('channel.mat', 'G', 'users', 'eve', '-v7');

status = system('irsctl solve channel.mat --bits 2 --blocklength inf --out design.mat');
assert(status == 0, 'irsctl solve failed');
design = load('design.mat');

noise_w = 10 ^ ((-114 - 30) / 10);
received = abs([users; eve] * diag(design.reflection) * G * design.W) .^ 2 / noise_w;
sinr = received ./ (1 + sum(received, 2) - received);  % each stream at each receiver
ssr = sum(max(0, log2(1 + diag(sinr(1:K, :)).') - log2(1 + sinr(K + 1, :))));

fprintf('\nstates: %s\n', sprintf('%d', design.states));
fprintf('irsctl reports %.6f bit/s/Hz, and this script finds %.6f\n', design.ssr, ssr);
assert(abs(ssr - design.ssr) <= 1e-4 * max(1, ssr), 'the rates differ');
